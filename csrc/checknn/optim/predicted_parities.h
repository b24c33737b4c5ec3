#pragma once

#include <functional>

#include "checknn/kernels/encoding.h"
#include "checknn/kernels/precision.h"
#include "checknn/kernels/screen.h"
#include "checknn/tensors/memory.h"

namespace checknn::detail {

// A parameter, or a tensor of its shape, as the matrix whose rows the update check encodes.
Matrices as_matrix(const at::Tensor& tensor);

// A linear combination of tensors, worked out in parity space. An update cannot be run twice, so
// there is nothing to confirm a suspicion with: each operation counts its roundings, and a
// mismatch is one that no order or fusion of them could explain.
class PredictedParities {
 public:
  PredictedParities() = default;  // Zero.
  // `values` is called only by `moves`.
  explicit PredictedParities(std::shared_ptr<const Encoding> encoding,
                             std::function<at::Tensor()> values = {}, int64_t roundings = 0);

  friend PredictedParities operator*(double factor, PredictedParities predicted);
  friend PredictedParities operator+(PredictedParities a, const PredictedParities& b);
  // Adds nothing to the value, but allows for rounding errors of this size.
  PredictedParities slack() const;
  // Allows for so many more roundings in the accumulator's type, as of a factor.
  PredictedParities rounded(double count) const;
  // Allows for an absolute error in each element.
  PredictedParities with_floor(double floor) const;

  Screening compare(const Encoding& observed, c10::ScalarType dtype) const;

  // For encodings on a device. A row's syndrome is the weighted sum of their parities, and its
  // threshold is `floor` plus the weighted sum of their norms. That is rough, but a row that
  // `compare` would suspect or pass over has a ratio of more than one, or NaN.
  struct Combination {
    std::vector<at::Tensor> parities;
    std::vector<at::Tensor> norms;
    std::vector<double> weights;
    std::vector<double> errors;
    double floor = 0;
  };
  Combination against(const Encoding& observed, c10::ScalarType dtype) const;
  PredictedParities rows_on_host(int64_t first, int64_t count) const;
  // One that holds no tensor but parities. It cannot say whether it moves any.
  PredictedParities without_values() const;

  // Whether the combination differs by more than rounding from `tensor` in some element.
  bool moves(const at::Tensor& tensor) const;

  // The column of the one wrong value in a row, and its right value, if that explains the mismatch
  // and nothing else could.
  std::optional<std::pair<int64_t, double>> locate(const at::Tensor& tensor, int64_t row,
                                                   const Encoding& observed) const;

 private:
  struct Term {
    std::shared_ptr<const Encoding> encoding;
    std::function<at::Tensor()> values;
    double weight = 1;  // In the value.
    double size = 1;    // In the rounding error: |weight|, but for slack.
    double peak = 1;    // The largest size that it had on the way, where it might overflow.
    double roundings = 0;
    double fine_roundings = 0;
  };

  // For some rows, in this thread's tile_scratch.
  struct Prediction {
    double* parities;    // parities × rows
    double* thresholds;  // parity blocks × rows. Infinite where nothing can be said.
  };

  // How far a term's parities may be off, as a share of its norms.
  static double error_per_norm(const Term& term, const Encoding& shape, c10::ScalarType dtype);
  // `typical` is what typical_thresholds gave.
  Prediction predict(const Encoding& shape, c10::ScalarType dtype, const Tiling::Tile& tile,
                     const std::vector<double>& typical) const;
  // Parity blocks × rows, or nothing where the worst case must stand.
  std::vector<double> typical_thresholds(const Encoding& shape, c10::ScalarType dtype) const;

  std::vector<Term> terms_;
  double floor_ = 0;
};

}  // namespace checknn::detail
