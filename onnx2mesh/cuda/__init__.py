Device=object
def choose_device(n): return None
