from __future__ import annotations
from dataclasses import dataclass
import numpy as np

@dataclass
class Seeds:
    segments: np.ndarray

def find_seeds(sampler, sign, scheme):
    n=32
    t=np.linspace(0,1,n); t[1:-1]+=0.0031
    g=np.stack(np.meshgrid(t,t,t,indexing='ij'),-1)
    out=sign*sampler(g)>0
    segs=[]
    for a in range(3):
        o=np.moveaxis(out,a,0); p=np.moveaxis(g,a,0)
        m=o[1:]!=o[:-1]
        segs.append(np.stack([p[:-1][m],p[1:][m]],1))
    s=np.concatenate(segs); o=sampler(s[:,0])>0
    for _ in range(6):
        m=s.mean(1); k=(sampler(m)>0)!=o; s[np.arange(len(s)),k*1]=m
    return Seeds(sampler.box.at(s))
