// UnitValue and writing mesh files.
#include "cpu/bindings/common.h"
#include "cpu/meshes/formats/parse.h"
#include "cpu/meshes/formats/text.h"

namespace o2m {
namespace {

template <class Work>
auto unlocked(const Work& work) {
  const nb::gil_scoped_release released;
  return work();
}

nb::bytes bytes_of(const std::string& text) { return nb::bytes(text.data(), text.size()); }

template <class Scalar, class T>
auto flat(Buffer<T>&& buffer) {
  const std::size_t count = buffer.size() * sizeof(T) / sizeof(Scalar);
  return to_numpy<Scalar>(std::move(buffer), {count});
}

}  // namespace

void bind_formats(nb::module_& module) {
  module.def("format_rows", [](const std::string& pattern, Input<double, -1, -1> rows) {
    return bytes_of(unlocked([&] { return format_rows(pattern, rows.data(), rows.shape(0), rows.shape(1)); }));
  });
  // `uv` and `normals` have an index for each corner, or are empty.
  module.def("obj_faces", [](Input<int, -1> corners, Input<int, -1> uv, Input<int, -1> normals, Input<int, -1> starts) {
    const Index* offsets = checked_starts(corners, starts);
    const auto indices = [&](const Input<int, -1>& array) {
      return array.size() == corners.size() ? reinterpret_cast<const Index*>(array.data()) : nullptr;
    };
    return bytes_of(unlocked(
        [&] { return obj_faces(indices(corners), indices(uv), indices(normals), offsets, starts.size() - 1); }));
  });
  module.def("parse_obj", [](const nb::bytes& text) {
    const std::string_view view(text.c_str(), text.size());
    ObjFile file = unlocked([&] { return parse_obj(view); });
    return nb::make_tuple(flat<double>(std::move(file.points)), flat<double>(std::move(file.colors)),
                          flat<double>(std::move(file.normals)), flat<int>(std::move(file.starts)),
                          flat<int>(std::move(file.corners)));
  });
  module.def("property_offsets", [](Input<std::uint8_t, -1> data, std::size_t records,
                                    const std::vector<std::array<std::uint8_t, 2>>& sizes, bool big_endian) {
    std::vector<Property> layout;
    for (const auto& [count_bytes, value_bytes] : sizes) layout.push_back({count_bytes, value_bytes});
    return flat<std::int64_t>(
        property_offsets({reinterpret_cast<const char*>(data.data()), data.size()}, records, layout, big_endian));
  });
}

}  // namespace o2m
