#pragma once

// Screen, then confirm: what every check does once its screen has tripped.

#include "checknn/kernels/screen.h"
#include "checknn/memory/guard.h"
#include "checknn/rules/liberties.h"

namespace checknn::detail {

// The call that some results came from, and what their checks have made of it so far.
struct Origin {
  std::string_view op;
  c10::ArrayRef<at::Tensor> operands = {};
  c10::ArrayRef<c10::IValue> arguments = {};  // All of them, if the tap saw the call.
  bool is_tapped = false;
  std::string_view overload = {};
  // If a checked layer made the call instead: its operation, and that one's arguments.
  std::string_view layer_operation = {};
  at::IntArrayRef layer_settings = {};
  // Looks for damage to weights that only the kernel reads, which would explain a wrong result.
  std::function<std::optional<Report>()> find_decay = nullptr;

  // If the call ran on a device. Its tensors may be copies on the host.
  std::optional<Liberties> liberties = std::nullopt;
  // The program has gone on from its results, so mending them would mend nothing.
  bool is_late = false;

  // Rows that a check could not judge. The tap gives those a second run.
  int64_t unjudged = 0;
  bool has_fault = false;

  Signature signature() const;
  // All that a bug report needs.
  std::string description() const;
};

// What an operator has just computed, and the means to compute it again.
struct Result {
  Guard& guard;
  Origin& origin;
  Stage stage;
  std::string_view name;
  const at::Tensor& tensor;
  std::function<at::Tensor()> run_again;
  Hasher* hasher = nullptr;  // The screen shows it the tensor on the way.

  // The tensor, to write a repair into.
  const at::Tensor& to_mend() const;
  // Counts rows that cannot be judged.
  void pass_over(int64_t rows) const;
  std::optional<Schedule::Turn> audit_turn() const;
};

// Right values for the suspect rows, from an independent kernel. All are rows × columns on the CPU,
// and all but `positions` are float64.
struct Evidence {
  at::Tensor positions;  // In the flattened result.
  at::Tensor exact;      // NaN where no finite result can be demanded.
  at::Tensor unit;       // The size of an ordinary rounding error.
  at::Tensor bound;      // No sound kernel is further than this from `exact`.
  at::Tensor far = {};   // A result that repeats further off than this is a doubt.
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

// The same for rows that an audit suspects, after the result's own check.
void settle_audit(const Result& result, Check& check, const Screening& screening);

// The same for a result that must have the very bits of `expected`, and may not.
void settle_exactly(const Result& result, const at::Tensor& expected);

// Reports a fault that struck a check's own second run, `found`, and not the result.
void settle_second_run(const Result& result, const at::Tensor& found);

// Where two tensors of any one type have different bits.
at::Tensor differences(const at::Tensor& a, const at::Tensor& b);

// The rows of a result, along its last dimension.
at::Tensor rows_of(const at::Tensor& tensor);
// The rows in which some syndrome exceeds its threshold. Both are rows × anything.
Screening screening_of(const at::Tensor& syndromes, const at::Tensor& thresholds);

// The position of each element in the flattened tensor, in the tensor's shape.
at::Tensor positions_of(const at::Tensor& tensor);

}  // namespace checknn::detail
