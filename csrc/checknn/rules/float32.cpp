#include "checknn/rules/float32.h"

#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "checknn/kernels/precision.h"

namespace checknn::detail {
namespace {

struct NarrowUnits {
  bool bfloat16 = true;
  bool tf32 = true;
};

// oneDNN takes the setting as a hint, and ignores it on a processor that has no such arithmetic.
NarrowUnits narrow_units_of_cpu() {
#ifdef __x86_64__
  constexpr unsigned kAvx512Bf16 = 1U << 5;
  constexpr unsigned kAmxFp16 = 1U << 21;
  constexpr unsigned kAvxNeConvert = 1U << 5;
  unsigned a = 0;
  unsigned b = 0;
  unsigned c = 0;
  unsigned d = 0;
  __get_cpuid_count(/*leaf=*/7, /*subleaf=*/1, &a, &b, &c, &d);
  return {(a & kAvx512Bf16) != 0 || (d & kAvxNeConvert) != 0, (a & kAmxFp16) != 0};
#else
  return {};
#endif
}

}  // namespace

OperandRoundoff float32_operand_roundoff(const at::Tensor& result, at::Float32Op kind) {
  if (result.scalar_type() != at::kFloat) {
    return {};
  }
  static const NarrowUnits of_cpu = narrow_units_of_cpu();
  const NarrowUnits units = result.is_cpu() ? of_cpu : NarrowUnits();
  const auto rounding_to = [](c10::ScalarType dtype, bool is_able) {
    return OperandRoundoff{precision_of(dtype).roundoff,
                           is_able ? precision_of(dtype).roundoff : 0};
  };
  const auto backend = result.is_cuda() ? at::Float32Backend::CUDA : at::Float32Backend::MKLDNN;
  switch (at::globalContext().float32Precision(backend, kind)) {
    case at::Float32Precision::BF16:
      return rounding_to(at::kBFloat16, units.bfloat16);
    case at::Float32Precision::TF32:
      return rounding_to(at::kHalf, units.tf32);
    default:
      return {};
  }
}

}  // namespace checknn::detail
