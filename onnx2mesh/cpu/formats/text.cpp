#include "cpu/mesh/obj_text.h"

#include <charconv>

namespace o2m {

std::string obj_vertices(const Point* points, std::size_t count) {
  constexpr std::size_t kLongestNumber = 24;
  std::string text(count * (2 + 3 * (1 + kLongestNumber)), '\0');
  char* at = text.data();
  for (const Point* point = points; point != points + count; ++point) {
    *at++ = 'v';
    for (const double value : *point) {
      *at++ = ' ';
      at = std::to_chars(at, at + kLongestNumber, value).ptr;
    }
    *at++ = '\n';
  }
  text.resize(at - text.data());
  return text;
}

std::string obj_faces(const Index* corners, const Index* starts, std::size_t count) {
  constexpr std::size_t kLongestNumber = 10;
  std::string text(2 * count + std::size_t(starts[count] - starts[0]) * (1 + kLongestNumber), '\0');
  char* at = text.data();
  for (std::size_t face = 0; face < count; ++face) {
    *at++ = 'f';
    for (Index corner = starts[face]; corner < starts[face + 1]; ++corner) {
      *at++ = ' ';
      at = std::to_chars(at, at + kLongestNumber, corners[corner] + 1).ptr;
    }
    *at++ = '\n';
  }
  text.resize(at - text.data());
  return text;
}

}  // namespace o2m
