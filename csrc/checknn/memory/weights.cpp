#include "checknn/memory/weights.h"

namespace checknn::detail {

Weights::Weights(Guard& guard, Slots slots, const at::Tensor& weight, const at::Tensor& bias)
    : guard_(guard),
      members_{Member{weight.defined() ? slots.weight : nullptr, weight},
               Member{bias.defined() ? slots.bias : nullptr, bias}} {}

const at::Tensor& Weights::whole_of(const at::Tensor& part) {
  // Attention keeps three projections in one parameter. Any larger base is some flat buffer that
  // holds other layers too.
  constexpr int64_t kMostParts = 3;
  if (!part.is_view()) {
    return part;
  }
  const auto& base = static_cast<const at::Tensor&>(part._base());
  const bool fits = base.scalar_type() == part.scalar_type() && is_checkable(base) &&
                    base.is_alias_of(part) && base.numel() <= kMostParts * part.numel();
  return fits ? base : part;
}

template <class Look>
Stored::Outcome Weights::look_at_each(const Look& look) {
  Stored::Outcome all;
  for (Member& member : members_) {
    if (member.slot == nullptr) {
      continue;
    }
    Stored::Outcome outcome =
        look(member.slot->value, whole_of(member.part),
             {.repair = guard_.repairs(), .sibling_rewritten = all.rewritten});
    all.stale |= outcome.stale;
    all.restored |= outcome.restored;
    all.rewritten |= outcome.rewritten;
    guard_.resolve(outcome);
    if (outcome.report && !outcome.report->repaired) {
      member.slot = nullptr;  // Logged. The rest of the call is checked against the damaged values.
    }
  }
  return all;
}

void Weights::follow() {
  look_at_each([](Stored& stored, const at::Tensor& tensor, const Stored::Circumstances& when) {
    return stored.follow(tensor, when);
  });
}

void Weights::verify() {
  look_at_each([](Stored& stored, const at::Tensor& tensor, const Stored::Circumstances& when) {
    return stored.audit(tensor, when);
  });
}

Stored::Outcome Weights::audit() {
  return look_at_each(
      [](Stored& stored, const at::Tensor& tensor, const Stored::Circumstances& when) {
        return stored.is_current(tensor) ? stored.audit(tensor, when) : Stored::Outcome{};
      });
}

std::shared_ptr<const Encoding> Weights::Member::encode(Arrangement arrangement, const Code& code,
                                                        MakeMatrices make) const {
  if (slot == nullptr) {
    return std::make_shared<Encoding>(detail::encode(make(), code));
  }
  return slot->value.encoding(whole_of(part), part, arrangement, code, make);
}

std::shared_ptr<const Encoding> Weights::encode_weight(Arrangement arrangement, const Code& code,
                                                       MakeMatrices make) const {
  return members_[0].encode(arrangement, code, make);
}

std::shared_ptr<const Encoding> Weights::encode_bias(Arrangement arrangement, const Code& code,
                                                     MakeMatrices make) const {
  return members_[1].encode(arrangement, code, make);
}

}  // namespace checknn::detail
