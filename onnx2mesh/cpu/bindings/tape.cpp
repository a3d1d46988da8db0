// Building a tape, and running it.
#include "cpu/sampling/tape/tape.h"

#include "cpu/bindings/common.h"
#include "cpu/simd/dispatch.h"

namespace o2m {
namespace {

template <class Array>
auto copy_of(const Array& array) {
  return std::vector(array.data(), array.data() + array.size());
}

}  // namespace

void bind_tape(nb::module_& module) {
  using Op = TapeOperation;
  nb::enum_<Op>(module, "Operation")
      .value("ADD", Op::kAdd)
      .value("SUBTRACT", Op::kSubtract)
      .value("MULTIPLY", Op::kMultiply)
      .value("DIVIDE", Op::kDivide)
      .value("MIN", Op::kMin)
      .value("MAX", Op::kMax)
      .value("LESS", Op::kLess)
      .value("LESS_OR_EQUAL", Op::kLessOrEqual)
      .value("WRAPPING_ADD", Op::kWrappingAdd)
      .value("WRAPPING_MULTIPLY", Op::kWrappingMultiply)
      .value("BITWISE_XOR", Op::kBitwiseXor)
      .value("BITWISE_AND", Op::kBitwiseAnd)
      .value("LOOK_UP", Op::kLookUp)
      .value("FLOOR", Op::kFloor)
      .value("WHERE", Op::kWhere)
      .value("ABS", Op::kAbs)
      .value("SQRT", Op::kSqrt)
      .value("EXP", Op::kExp)
      .value("EXP_LESS_ONE", Op::kExpLessOne)
      .value("SIGMOID", Op::kSigmoid)
      .value("SOFTPLUS", Op::kSoftplus)
      .value("SIN", Op::kSin)
      .value("COS", Op::kCos);
  nb::class_<Tape>(module, "Tape")
      .def("__init__", [](Tape* tape, const std::string& level, int rows,
                          Input<int, -1> outputs) { new (tape) Tape(simd_loops(level), rows, copy_of(outputs)); })
      .def("add_step",
           [](Tape& tape, Op operation, int first, Input<int, -1, -1> operands, Input<float, -1> constants) {
             tape.add_step(operation, first, int(operands.shape(0)), copy_of(operands), copy_of(constants));
           })
      .def("add_product",
           [](Tape& tape, int first, Input<int, -1> inputs, Input<float, -1, -1> weights) {
             if (weights.shape(0) != inputs.size() + 1)
               throw std::invalid_argument("the weights do not fit their inputs");
             tape.add_product(first, int(weights.shape(1)), copy_of(inputs), weights.data());
           })
      .def("run", [](const Tape& tape, Input<double, -1, 3> points) {
        Buffer<double> values(points.shape(0) * tape.channels());
        {
          const nb::gil_scoped_release unlocked;
          tape.run(points_of(points), points.shape(0), values.data());
        }
        return to_numpy<double>(std::move(values), {points.shape(0), tape.channels()});
      });
}

}  // namespace o2m
