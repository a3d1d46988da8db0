#include "cpu/meshes/formats/text.h"

#include <charconv>
#include <stdexcept>

namespace o2m {

std::string format_rows(const std::string& pattern, const double* values, std::size_t rows, std::size_t columns) {
  constexpr std::size_t kLongestNumber = 24;
  const auto is_mark = [](char c) { return c == '%' || c == '~' || c == '#'; };
  if (std::size_t(std::count_if(pattern.begin(), pattern.end(), is_mark)) != columns)
    throw std::invalid_argument("the pattern does not fit the rows");
  std::string text(rows * (pattern.size() + columns * kLongestNumber), '\0');
  char* at = text.data();
  for (std::size_t row = 0; row < rows; ++row)
    for (const char c : pattern) {
      if (!is_mark(c)) {
        *at++ = c;
        continue;
      }
      const double value = *values++;
      at = c == '%'   ? std::to_chars(at, at + kLongestNumber, value).ptr
           : c == '~' ? std::to_chars(at, at + kLongestNumber, float(value)).ptr
                      : std::to_chars(at, at + kLongestNumber, std::int64_t(value)).ptr;
    }
  text.resize(at - text.data());
  return text;
}

std::string obj_faces(const Index* corners, const Index* uv, const Index* normals, const Index* starts,
                      std::size_t count) {
  constexpr std::size_t kLongestIndex = 10;
  const std::size_t indices = normals ? 3 : uv ? 2 : 1;
  std::string text(2 * count + std::size_t(starts[count] - starts[0]) * indices * (1 + kLongestIndex), '\0');
  char* at = text.data();
  for (std::size_t face = 0; face < count; ++face) {
    *at++ = 'f';
    for (Index corner = starts[face]; corner < starts[face + 1]; ++corner) {
      *at++ = ' ';
      at = std::to_chars(at, at + kLongestIndex, corners[corner] + 1).ptr;
      if (uv || normals) *at++ = '/';
      if (uv) at = std::to_chars(at, at + kLongestIndex, uv[corner] + 1).ptr;
      if (normals) *at++ = '/', at = std::to_chars(at, at + kLongestIndex, normals[corner] + 1).ptr;
    }
    *at++ = '\n';
  }
  text.resize(at - text.data());
  return text;
}

}  // namespace o2m
