#pragma once

// The kernels again, in float64 ATen operators: the path for devices other than the CPU, and the
// oracle for the tests.

#include "checknn/kernels/encoding.h"

namespace checknn::detail::reference {

// On the CPU, with one entry along the first axis for each matrix.
struct Projection {
  at::Tensor products;  // matrices × factors × rows
  at::Tensor squares;   // matrices × blocks × rows

  void copy_to(int64_t item, const Sums& sums) const;
};

// x is samples × groups × rows × columns, and factors is groups × factors × columns.
Projection project(const at::Tensor& x, const at::Tensor& factors);
Projection parities(const at::Tensor& x, const Code& code);

Encoding encode(const Matrices& matrices, const Code& code);
at::Tensor combine(const Formula& formula, const at::Tensor& x, const at::Tensor& y);

// Evaluates a table of cubics at finite float64 values.
at::Tensor evaluate(const at::Tensor& table, const at::Tensor& x);

}  // namespace checknn::detail::reference
