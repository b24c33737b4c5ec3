#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "checknn/kernels/checksums.h"
#include "checknn/kernels/simd.h"

namespace checknn::detail {

// A function of one variable, with the Taylor segments that let us evaluate it without ATen.
// For a table, it must be a straight line beyond ±kTableReach.
class Curve {
 public:
  using Function = double (*)(double);

  // A sound kernel's error is a few roundings of |f(x)| + per_input·|x| + absolute.
  struct Scale {
    double per_input = 0;
    double absolute = 0;
    bool rounds_on_the_way = false;  // To the result's own type, even if that has 16 bits.
  };

  Curve(Function function, Scale scale, Shape shape = Shape::table);

  // The error that a sound kernel for `dtype` stays within.
  // A device's kernel may round every step to the type.
  Margin margin(c10::ScalarType dtype, bool on_device = false) const;

  // For finite float64 values.
  at::Tensor exact(const at::Tensor& x) const;
  // For finite float32 or float64 values. On a device, `terms` is a copy of `table` there.
  at::Tensor series(const at::Tensor& x, const at::Tensor& terms = {}) const;
  // The terms of each segment in turn, in float32 or float64.
  at::Tensor table(c10::ScalarType dtype) const;
  Shape shape() const { return shape_; }

  // Compares result with factor·series(x) in one pass on the CPU, and returns the flags of
  // Simd::compare. The factor may be undefined.
  unsigned compare(const at::Tensor& x, const at::Tensor& factor, const at::Tensor& result) const;

 private:
  Function function_;
  Scale scale_;
  Shape shape_;
  std::vector<double> table_;
  std::vector<float> narrow_table_;
  ShortTable short_table_{};
};

// The elementwise function of a float64 tensor on the CPU.
at::Tensor map_values(Curve::Function function, const at::Tensor& x);

}  // namespace checknn::detail
