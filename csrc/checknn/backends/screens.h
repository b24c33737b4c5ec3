#pragma once

// The screens for a device. This class has them in ATen's operators, without float64.
// `FusedScreens` overrides those that a kernel of our own can do in one read.

#include "checknn/backends/screen.h"
#include "checknn/backends/word_sums.h"
#include "checknn/kernels/curve.h"
#include "checknn/optim/optimizers.h"

namespace checknn::detail {

// C = αAB + βS. All are batches × rows × columns, and S may be undefined or broadcast along its
// first two dimensions. `encoded` is what encode_right gave for B, or else empty.
struct DeviceProduct {
  at::Tensor left;
  at::Tensor right;
  at::Tensor result;
  at::Tensor addend;
  double alpha = 1;
  double beta = 1;
  TensorVector encoded = {};
};

// A row's syndrome may be floor + per_result·(‖c‖ + per_operands·‖a‖·‖B‖ + |β|·‖s‖).
struct ParityLimit {
  ParityLimit(const Tolerance& tolerance, const at::Tensor& left, const at::Tensor& right,
              double alpha);

  double per_result;
  double per_operands;
  double floor;
};

// A convolution of one group that is not transposed.
struct DeviceConvolution {
  enum class Part : uint8_t { output, input_gradient, weight_gradient, bias_gradient };

  Part part;
  at::Tensor input;
  at::Tensor weight;
  at::Tensor other;  // The bias, which may be undefined, or the output's gradient.
  at::Tensor result;
  std::vector<int64_t> stride;
  std::vector<int64_t> padding;
  std::vector<int64_t> dilation;
};

// What each element of a result should be. x and y broadcast to it, and y may be undefined.
struct DeviceFormula {
  enum class Kind : uint8_t {
    copy,      // x, in the result's type
    affine,    // a·x + b·y + c
    product,   // x·y
    quotient,  // x / y
    curve,     // y·f(x), by the curve's series
  };

  Kind kind;
  at::Tensor result;
  at::Tensor x;
  at::Tensor y = {};
  std::array<double, 3> factors = {1, 0, 0};
  const Curve* curve = nullptr;
};

// A step's tensors are laid end to end, as the rows of a matrix of this width.
inline constexpr int64_t kFlatWidth = 256;
const Code& flat_code();

// Such a matrix, encoded.
struct EncodedGroup {
  Coded coded;
  // For each tensor: its word sums if they were taken on the way, and otherwise null.
  std::vector<std::shared_ptr<const WordSums>> sums;
};

class Screens {
 public:
  virtual ~Screens() = default;

  virtual std::string_view name() const { return "ATen"; }

  // BΓᵀ and ‖B‖ in a form of the class's own, for the two rows of a chirp as Γ.
  virtual TensorVector encode_right(const at::Tensor& right) const;
  virtual Screen product(const DeviceProduct& product, const Tolerance& tolerance) const;

  // These give no screen if a second run would cost less.
  virtual std::vector<Screen> elementwise(const DeviceFormula& formula) const;
  virtual std::vector<Screen> concatenation(const TensorVector& sources, int64_t axis,
                                            const at::Tensor& result) const;

  // Two runs have the same bits.
  virtual Screen agreement(const at::Tensor& first, const at::Tensor& second) const;

  // The ValueSums of dense tensors, or none if that would take several reads.
  virtual TensorVector value_sums(const TensorVector& tensors) const;
  // What a slice adds to those of a tensor, in which it begins at this position. Or undefined.
  virtual at::Tensor value_sums_of_slice(const at::Tensor& slice, int64_t position) const;

  // Encodes the group x, and y unless that is empty. The formula, of both or of x alone, goes with
  // x. Only ATen's screens are sure to give the values too.
  virtual std::vector<EncodedGroup> encode_groups(const TensorVector& x, const TensorVector& y,
                                                  const std::optional<Formula>& formula) const;
  // For each row of a group, its syndrome as a share of its threshold.
  virtual at::Tensor ratios(const PredictedParities::Combination& combination) const;
};

const Screens& aten_screens();

// These two are ATen's on any device.
Screen convolution_screen(const DeviceConvolution& convolution, const Tolerance& tolerance);
// Two runs are as close as sums in another order would be.
Screen closeness_screen(const at::Tensor& first, const at::Tensor& second);

// A group's tensors as the rows of one matrix, and the parities of such a matrix.
at::Tensor end_to_end(TensorVector tensors);
Encoding encode_flat(const at::Tensor& rows);

// Constants for the screens. The chirp is length × 2, and is rounded so as to be the same in every
// type. A few lengths serve all widths.
at::Tensor chirp_on_host(int64_t length);
int64_t chirp_length_for(int64_t columns);
at::Tensor terms_on(const at::TensorOptions& options, const Curve& curve);

}  // namespace checknn::detail
