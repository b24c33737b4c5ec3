#pragma once

// Some kernels again, in ATen's operators: for other devices, and to confirm a suspicion.

#include "checknn/kernels/encoding.h"

namespace checknn::detail::reference {

// XΓᵀ in float64, for a matrix on the CPU.
at::Tensor parities(const at::Tensor& x, const Code& code);

at::Tensor combine(const Formula& formula, const at::Tensor& x, const at::Tensor& y);

// Evaluates a table of cubics at finite values of its own type.
at::Tensor evaluate(const at::Tensor& table, const at::Tensor& x);

}  // namespace checknn::detail::reference
