#pragma once

// Screen, then confirm: what every check does once its screen has tripped.

#include "checknn/kernels/screen.h"
#include "checknn/memory/guard.h"

namespace checknn::detail {

// What an operator has just computed, and the means to compute it again.
class Result {
 public:
  using Run = c10::function_ref<at::Tensor()>;

  // Passes the tensor through the layer's seam.
  Result(Guard& guard, Stage stage, std::string_view name, const at::Tensor& tensor, Run run,
         Hasher* hasher = nullptr);

  at::Tensor run_again() const;
  // The tensor, to write a repair into.
  const at::Tensor& to_mend() const;

  Guard& guard;
  const Stage stage;
  const std::string_view name;
  const at::Tensor& tensor;
  Hasher* const hasher;  // The screen shows it the tensor on the way. May be null.

 private:
  Run run_;
};

// Right values for the suspect rows, from an independent kernel. All are rows × columns on the CPU,
// and all but `positions` are float64.
struct Evidence {
  at::Tensor positions;  // In the flattened result.
  at::Tensor exact;      // NaN where no finite result can be demanded.
  at::Tensor unit;       // The size of an ordinary rounding error.
  at::Tensor bound;      // No sound kernel is further than this from `exact`.
};

class Check {
 public:
  virtual ~Check() = default;

  virtual Screening screen(const at::Tensor& result) = 0;
  virtual Evidence recompute(const at::Tensor& result, const at::Tensor& rows) = 0;
};

// Counts the check. Confirms any suspicion, and clears it or else reports and perhaps repairs the
// fault. Returns true if it was cleared.
bool settle(const Result& result, Check& check, const Screening& screening);

// The position of each element in the flattened tensor, in the tensor's shape.
at::Tensor positions_of(const at::Tensor& tensor);

}  // namespace checknn::detail
