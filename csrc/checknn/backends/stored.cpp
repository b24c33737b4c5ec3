#include "checknn/backends/stored.h"

#include <ATen/ATen.h>

namespace checknn::detail {

std::shared_ptr<const WordSums> sums_of(const Holder& holder) {
  return holder.stored->with_baseline([&](const Baseline& baseline) {
    return std::static_pointer_cast<const WordSums>(
        baseline.is_of(holder.whole) ? baseline.on_device : nullptr);
  });
}

void accept_together(const std::vector<Holder>& holders,
                     const std::vector<std::shared_ptr<const WordSums>>& taken) {
  std::vector<Stored*> unsealed;
  TensorVector tensors;
  for (size_t i = 0; i < holders.size(); ++i) {
    const Holder& holder = holders[i];
    if (holder.stored->is_sealed() || holder.whole.numel() == 0) {
      continue;
    }
    if (i < taken.size() && taken[i]) {
      holder.stored->accept(holder.whole, taken[i]);
    } else {
      unsealed.push_back(holder.stored);
      tensors.push_back(holder.whole);
    }
  }
  auto sums = WordSums::of(tensors);
  for (size_t i = 0; i < tensors.size(); ++i) {
    unsealed[i]->accept(tensors[i], std::move(sums[i]));
  }
}

StoredClaims screen_stored(const std::vector<Holder>& holders) {
  StoredClaims all;
  std::vector<Holder> edited;
  std::vector<Holder> known;
  TensorVector tensors;
  TensorVector rows;
  for (const Holder& holder : holders) {
    if (!is_readable(holder.whole)) {  // Its memory has been freed since it was read.
      ++holder.guard->counters().unwatched;
    } else if (const auto sums = sums_of(holder)) {
      known.push_back(holder);
      tensors.push_back(holder.whole);
      rows.push_back(sums->rows);
    } else {
      (holder.stored->is_sealed() ? all.suspects : edited).push_back(holder);
    }
  }
  accept_together(edited);
  for (const auto& group : group_alike(tensors)) {
    const auto now = WordSums::rows_of(pick_from(tensors, group)).split(1);
    for (size_t i = 0; i < group.size(); ++i) {
      all.residuals.push_back({now[i], rows[group[i]], /*is_exact=*/true});
      all.holders.push_back(known[group[i]]);
    }
  }
  return all;
}

void examine(const Holder& holder, bool before_step) {
  auto outcome = holder.stored->verify(holder.whole, {.before_step = before_step});
  holder.guard->resolve(outcome);
}

}  // namespace checknn::detail
