#include "checknn/rules/witness.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include "checknn/kernels/precision.h"

namespace checknn::detail {
namespace {

constexpr int64_t kWitnessedAtFirst = int64_t{1} << 21;
constexpr int64_t kWitnessedLater = int64_t{1} << 16;
// On PyTorch's own samples, results of accurate kernels stay within 16 units of honest error.
constexpr double kUnitsToFar = 32;
// A discontinuity lies on one side of a value, so it takes many nudges to be sure of meeting it.
constexpr int kMostNudges = 24;

// Their answers are not unique, or depend on the type by definition.
bool has_no_witness(const Call& call) {
  return is_among(call.op.family,
                  {"_linalg_eigh", "_linalg_svd", "linalg_eig", "_linalg_eigvals", "linalg_lstsq",
                   "nextafter", "nan_to_num", "_foreach_copy", "view_copy", "hash_tensor"});
}

struct Slice {
  int64_t size;  // Of the first dimension, in every tensor that is cut.
  int64_t dim;
  int64_t start;
  int64_t length;

  at::Tensor of(const at::Tensor& tensor) const {
    return length < size && tensor.dim() == dim && tensor.size(0) == size
               ? tensor.narrow(0, start, length)
               : tensor;
  }
};

class Witness final : public Check {
 public:
  Witness(Call& call, size_t index, Slice slice, const WitnessOptions& options)
      : call_(call), options_(options), index_(index), slice_(slice) {
    exact_ = run(/*nudge=*/0);
    moved_ = at::zeros_like(exact_);
    if (!options.is_exact) {
      nudge();
    }
  }

  bool fits() const { return exact_.sizes() == slice_.of(call_.results()[index_]).sizes(); }

  // Honest error is how far the result moves when the operands move by one rounding.
  void nudge() {
    const auto moved = run(++nudges_);
    moved_ = moved.sizes() == exact_.sizes()
                 ? at::maximum(moved_, (moved - exact_).abs().nan_to_num(kInfinity, kInfinity))
                 : at::full_like(moved_, kInfinity);
  }
  bool is_calibrated() const { return options_.is_exact || nudges_ >= kMostNudges; }

  Screening screen(const at::Tensor& result) override {
    const auto exact = demanded(result);
    const auto errors = (slice_.of(result).to(at::kDouble) - exact).abs();
    return screening_of(rows_of(errors.masked_fill(exact.isnan(), 0)),
                        rows_of(kUnitsToFar * unit(result)));
  }

  Evidence recompute(const at::Tensor& result, const at::Tensor& rows) override {
    const auto pick = [&](const at::Tensor& t) { return rows_of(t).index_select(0, rows); };
    const auto units = pick(unit(result));
    return {.positions = pick(slice_.of(positions_of(result))),
            .exact = pick(demanded(result)),
            .unit = units,
            .bound = at::full_like(units, options_.is_exact ? 0 : kInfinity),
            .far = kUnitsToFar * units};
  }

 private:
  Precision precision() const {
    Precision coarsest = precision_of(call_.results()[index_].scalar_type());
    for (const at::Tensor& operand : call_.origin.operands) {
      if (operand.defined() && operand.is_floating_point() &&
          precision_of(operand.scalar_type()).roundoff > coarsest.roundoff) {
        coarsest = precision_of(operand.scalar_type());
      }
    }
    return coarsest;
  }

  at::Tensor demanded(const at::Tensor& result) const {
    const auto limit = std::min(precision().largest, precision_of(result.scalar_type()).largest);
    return exact_.masked_fill(~(exact_.abs() + moved_ < limit / 2), std::nan(""));
  }

  at::Tensor unit(const at::Tensor& result) const {
    if (options_.is_exact) {
      return at::full_like(exact_, precision_of(at::kDouble).tiny);
    }
    const auto rms = [](const at::Tensor& t) { return t.square().nan_to_num(0, 0).mean().sqrt(); };
    const auto size = demanded(result).abs().nan_to_num(0, 0);
    return moved_ + rms(moved_) + 2 * precision().roundoff * (size + rms(size)) + precision().tiny;
  }

  at::Tensor run(int nudge) const {
    auto generator = at::detail::createCPUGenerator(nudge);
    const double step = nudge == 0 ? 0 : 2 * precision().roundoff;
    const auto widen = [&](const at::Tensor& tensor) {
      const auto part = slice_.of(tensor);
      const auto dtype = part.is_floating_point() ? at::kDouble : part.scalar_type();
      // Random numbers are dealt out in the order of memory.
      const auto copy = (call_.replay().is_random() ? at::empty_like(part, dtype)
                                                    : at::empty(part.sizes(), dtype))
                            .copy_(part);
      if (nudge > 0 && part.is_floating_point()) {
        copy.mul_(at::empty_like(copy).random_(0, 2, generator).mul_(2 * step).add_(1 - step));
      }
      return copy;
    };
    torch::jit::Stack arguments;
    for (const c10::IValue& given : call_.arguments()) {
      const auto& type = call_.op.schema.arguments()[arguments.size()].real_type();
      const bool is_dtype = given.isInt() && type->str().starts_with("ScalarType");
      const bool is_floating = is_dtype && c10::isFloatingType(given.toScalarType());
      arguments.push_back(is_floating ? c10::IValue(at::kDouble) : map_tensors(given, widen));
    }
    const auto results =
        options_.in_float64 ? options_.in_float64(arguments) : call_.run_on(std::move(arguments));
    TORCH_CHECK(index_ < results.size() && results[index_].defined() &&
                results[index_].scalar_type() == at::kDouble);
    return results[index_];
  }

  Call& call_;
  const WitnessOptions& options_;
  size_t index_;
  Slice slice_;
  at::Tensor exact_;
  at::Tensor moved_;
  int nudges_ = 0;
};

// The witness, if it finds the result far off however well it is calibrated.
std::optional<Witness> objection(Call& call, size_t index, const Slice& slice,
                                 const WitnessOptions& options) {
  try {
    Witness witness(call, index, slice, options);
    while (witness.fits() && !witness.screen(call.results()[index]).suspects.empty()) {
      if (witness.is_calibrated()) {
        return witness;
      }
      witness.nudge();
    }
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
    // The operator has no float64 form, or will not take a slice or nudged operands.
  }
  return std::nullopt;
}

void audit_result(Call& call, size_t index, const Schedule::Turn& turn,
                  const WitnessOptions& options) {
  const at::Tensor& result = call.results()[index];
  int64_t values = result.numel();
  for (const at::Tensor& operand : call.origin.operands) {
    values = std::max(values, operand.defined() ? operand.numel() : 0);
  }
  const int64_t size = result.dim() == 0 ? 1 : result.size(0);
  // A slice would get the first of the random numbers.
  const int64_t parts = call.replay().is_random()
                            ? 1
                            : std::min(size, divide_up(values, turn.is_first() ? kWitnessedAtFirst
                                                                               : kWitnessedLater));
  const int64_t length = divide_up(size, parts);
  const int64_t start = turn.number % divide_up(size, length) * length;
  auto witness =
      objection(call, index, {size, result.dim(), start, std::min(length, size - start)}, options);

  // An operator may mix its rows, and then a slice is no witness. Only the whole can tell.
  if (witness && length < size) {
    witness.reset();
    if (auto whole = objection(call, index, {size, result.dim(), 0, size}, options)) {
      witness.emplace(std::move(*whole));
    }
  }
  if (witness) {
    settle_audit(call.result(index), *witness, witness->screen(result));
  }
}

}  // namespace

void audit_by_witness(Call& call, const WitnessOptions& options) {
  if ((call.replay().is_random() && !options.is_exact) || !call.is_plain_on_cpu() ||
      has_no_witness(call)) {
    return;
  }
  const auto is_unusual = [](const at::Tensor& tensor) {
    return tensor.defined() && tensor.is_floating_point() &&
           (tensor.scalar_type() != at::kDouble || !tensor.is_contiguous());
  };
  // The results of a foreach operator are all alike, and each would cost a run.
  constexpr size_t kMostResults = 4;
  for (size_t i = 0; i < std::min(call.results().size(), kMostResults); ++i) {
    const at::Tensor& result = call.results()[i];
    if (result.defined() && result.is_floating_point() && result.numel() > 0 &&
        (call.op.results_with_gaps >> i & 1) == 0 &&
        (is_unusual(result) || std::ranges::any_of(call.origin.operands, is_unusual))) {
      if (const auto turn = call.result(i).audit_turn()) {
        audit_result(call, i, *turn, options);
      }
    }
  }
}

}  // namespace checknn::detail
