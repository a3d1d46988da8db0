#include "cpu/meshes/formats/parse.h"

#include <charconv>
#include <clocale>
#include <cstring>
#include <stdexcept>
#include <string>

#ifdef __APPLE__
#include <xlocale.h>
#endif

namespace o2m {
namespace {

bool is_number(std::string_view word, double& value) {
  if (!word.empty() && word[0] == '+') word.remove_prefix(1);
#ifdef __cpp_lib_to_chars
  const auto [end, error] = std::from_chars(word.data(), word.data() + word.size(), value);
  return error == std::errc() && end == word.data() + word.size();
#else  // libc++ reads only integers that way
  const std::string copy(word);
  char* end;
#ifdef _WIN32
  static const _locale_t plain = _create_locale(LC_ALL, "C");
  value = _strtod_l(copy.c_str(), &end, plain);
#else
  static const locale_t plain = newlocale(LC_ALL_MASK, "C", nullptr);
  value = strtod_l(copy.c_str(), &end, plain);
#endif
  return !copy.empty() && *end == 0;
#endif
}

class Words {
 public:
  explicit Words(std::string_view text) : at_(text.data()), end_(at_ + text.size()) {}

  bool has_line() const { return at_ != end_; }
  // Empty at the end of the line, or at a comment.
  std::string_view next() {
    for (; at_ != end_ && (is_space(*at_) || is_continuation()); ++at_)
      if (*at_ == '\\') ++at_, ++line_;
    const char* first = at_;
    while (at_ != end_ && !is_space(*at_) && *at_ != '\n' && *at_ != '#' && !is_continuation()) ++at_;
    return {first, std::size_t(at_ - first)};
  }
  void skip_line() {
    at_ = std::find(at_, end_, '\n');
    at_ += at_ != end_;
    ++line_;
  }
  [[noreturn]] void fail(const char* boxed) const {
    throw std::invalid_argument("line " + std::to_string(line_) + " " + boxed);
  }

 private:
  static bool is_space(char c) { return static_cast<unsigned char>(c) <= ' ' && c != '\n'; }
  bool is_continuation() const { return *at_ == '\\' && at_ + 1 != end_ && at_[1] == '\n'; }

  const char *at_, *end_;
  std::size_t line_ = 1;
};

void read_face(Words& words, ObjFile& file) {
  for (std::string_view word; !(word = words.next()).empty();) {
    std::int64_t index = 0;
    const char* last = word.data() + word.size();
    const char* end = std::from_chars(word.data() + (word[0] == '+'), last, index).ptr;
    if (end != last && *end != '/') words.fail("has a corner that is not a whole number");
    // A negative index counts back from the last vertex so far.
    index += index < 0 ? std::int64_t(file.points.size()) : -1;
    if (index < 0 || index > INT32_MAX) words.fail("names a vertex that does not exist");
    file.corners.push_back(Index(index));
  }
  if (file.corners.size() < file.starts.back() + 3) words.fail("has a face with fewer than three corners");
  file.starts.push_back(Index(file.corners.size()));
}

}  // namespace

ObjFile parse_obj(std::string_view text) {
  ObjFile file;
  file.starts.push_back(0);
  for (Words words(text); words.has_line(); words.skip_line()) {
    const std::string_view kind = words.next();
    if (kind == "f" || kind == "F") read_face(words, file);
    if (kind != "v" && kind != "V" && kind != "vn") continue;
    double values[6];
    int count = 0;
    for (std::string_view word; count < 6 && !(word = words.next()).empty();)
      if (!is_number(word, values[count++])) words.fail("has a word that is not a number; decimals need a point");
    if (count < 3) words.fail("has fewer than three coordinates");
    (kind == "vn" ? file.normals : file.points).push_back({values[0], values[1], values[2]});
    if (count == 6 && kind != "vn") file.colors.push_back({values[3], values[4], values[5]});
  }
  return file;
}

Buffer<std::int64_t> property_offsets(std::string_view data, std::size_t records, const std::vector<Property>& layout,
                                      bool big_endian) {
  const auto cut_short = [] { return std::invalid_argument("it is cut short"); };
  if (records > data.size() || records * layout.size() > data.size()) throw cut_short();
  Buffer<std::int64_t> offsets;
  offsets.reserve(records * layout.size() + 1);
  std::size_t at = 0;
  for (std::size_t record = 0; record < records; ++record)
    for (const auto [count_bytes, value_bytes] : layout) {
      offsets.push_back(std::int64_t(at));
      if (data.size() - at < std::size_t(count_bytes)) throw cut_short();
      double count = count_bytes == 0;
      if (count_bytes == 8) std::memcpy(&count, &data[at], 8);
      for (int byte = 0; count_bytes < 8 && byte < count_bytes; ++byte)
        count = 256 * count + static_cast<unsigned char>(data[at + (big_endian ? byte : count_bytes - 1 - byte)]);
      at += count_bytes;
      if (!(count >= 0 && count * value_bytes <= double(data.size() - at))) throw cut_short();
      at += std::size_t(count) * value_bytes;
    }
  offsets.push_back(std::int64_t(at));
  return offsets;
}

}  // namespace o2m
