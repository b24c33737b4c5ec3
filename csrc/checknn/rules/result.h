#pragma once

// What a check is given: a result, and the call that it came from.

#include "checknn/rules/layer_call.h"
#include "checknn/rules/precision_settings.h"
#include "checknn/tensors/access.h"

namespace checknn::detail {

class RandomState;

// A slice of the audit that was due for some result.
struct AuditedSlice {
  const c10::TensorImpl* result;
  int64_t number;
};

// A result that differs from our reference on every run. Either of the two may be wrong.
struct Suspicion {
  Guard* guard;
  const c10::TensorImpl* result;
  Report report;
  int64_t position;  // Of a wrong element, in the flattened result.
  double expected;   // There.
  std::optional<AuditedSlice> slice;
  bool is_settled = false;
};

// The work that lies behind some rows of a result.
using RowWork = CoverageCounter::Work;

// The call that some results came from, and what their checks have made of it so far.
struct Origin {
  // Whether the checks will run again if they leave a suspicion, or are doing so.
  enum class Pass : uint8_t { only, first, recheck };

  std::string_view op;  // Empty for a function that `Duplicated` runs.
  c10::ArrayRef<at::Tensor> operands = {};
  c10::ArrayRef<c10::IValue> arguments = {};
  std::string_view overload = {};
  // If it gives one of a checked layer's own results.
  const LayerCall* layer = nullptr;
  LayerCall::Role role = LayerCall::Role::none;
  Access* access = nullptr;  // Its checksums, which a repair makes void.
  const RandomState* random_state = nullptr;
  // Verifies the operands, and runs the call again if one had to be restored. Says whether it did.
  std::function<bool()> restore_operands = [] { return false; };
  // Whether another thread has been changing a weight that the call reads.
  std::function<bool()> has_raced = [] { return false; };
  // Looks for damage to weights that only the kernel reads, which would explain a wrong result.
  std::function<std::optional<Report>()> find_decay = nullptr;

  // If the call ran on a device. Its tensors may be copies on the host.
  std::optional<PrecisionSettings> settings = std::nullopt;
  // The program has gone on from its results, so mending them would mend nothing.
  bool is_late = false;
  // Copies mended results back to the device. A repair is not done until then.
  std::function<void()> write_back = [] {};

  // Rows that a check could not judge. Those of a checked layer count as unchecked, and the
  // others get a second run.
  int64_t unjudged = 0;
  RowWork unjudged_work = {};
  bool has_fault = false;  // Or a doubt.
  Pass pass = Pass::only;
  std::vector<Suspicion> suspicions = {};
  std::optional<AuditedSlice> audited = std::nullopt;  // While an audit runs.

  bool ran_on_device() const { return settings && !settings->device.is_cpu(); }
  Signature signature() const;
  // All that a bug report needs, in a few lines.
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

  const c10::TensorImpl* identity() const { return tensor.unsafeGetTensorImpl(); }
  // The index of an element as the program knows it, from its position in the flattened tensor.
  Index index_of(int64_t position) const;
  // The tensor, to write a repair into.
  const at::Tensor& to_mend() const;
  // Counts rows that cannot be judged.
  void pass_over(int64_t rows, RowWork each = {}) const;
};

// Where two tensors of any one type have different bits.
at::Tensor differences(const at::Tensor& a, const at::Tensor& b);

inline bool has_any(const at::Tensor& mask) { return mask.any().item<bool>(); }

// The rows of a result, along its last dimension.
at::Tensor rows_of(const at::Tensor& tensor);

// The position of each element of some rows of this width, in the flattened tensor.
at::Tensor positions_in(const at::Tensor& rows, int64_t width);

}  // namespace checknn::detail
