#pragma once

#include "checknn/memory/guard.h"

namespace checknn::detail {

// The slots that a call's weight and bias belong to.
struct Slots {
  Slot* weight = nullptr;
  Slot* bias = nullptr;
};

// The weight and bias of one call, and the way to their kept parities.
class Weights {
 public:
  // Either tensor may be undefined. Without slots, parities are made afresh for each use.
  Weights(Guard& guard, Slots slots, const at::Tensor& weight, const at::Tensor& bias);

  // Before the operator runs: catches up with edits, and resolves any gross damage.
  void follow();
  // The same, but verifies every bit.
  void verify();
  // After the operator has run: verifies every bit and resolves any damage. The result says whether
  // parities given out earlier were stale, and whether values have been restored.
  Stored::Outcome audit();

  // These give null if the tensor needs an audit first.
  std::shared_ptr<const Encoding> encode_weight(Arrangement arrangement, const Code& code,
                                                MakeMatrices make) const;
  std::shared_ptr<const Encoding> encode_bias(Arrangement arrangement, const Code& code,
                                              MakeMatrices make) const;

  // The parameter that `part` is a slice or a transposition of, or else `part` itself.
  static const at::Tensor& whole_of(const at::Tensor& part);

 private:
  struct Member {
    Slot* slot;
    const at::Tensor& part;

    std::shared_ptr<const Encoding> encode(Arrangement arrangement, const Code& code,
                                           MakeMatrices make) const;
  };

  template <class Look>
  Stored::Outcome look_at_each(const Look& look);

  Guard& guard_;
  std::array<Member, 2> members_;
};

}  // namespace checknn::detail
