#include "checknn/kernels/walk.h"

#include <algorithm>

#include "checknn/kernels/matrices.h"

namespace checknn::detail {

Walk::Walk(at::IntArrayRef shape, c10::ArrayRef<const at::Tensor*> tensors)
    : tensors_(tensors.size()) {
  TORCH_INTERNAL_ASSERT(tensors_ <= kMostTensors);
  size_t leader = 0;  // The largest tensor sets the order.
  for (size_t i = 0; i < tensors_; ++i) {
    data_[i] = static_cast<std::byte*>(const_cast<void*>(tensors[i]->const_data_ptr()));
    leader = tensors[i]->numel() > tensors[leader]->numel() ? i : leader;
  }
  c10::SmallVector<Axis, 6> axes;
  for (int64_t back = 1; back <= std::ssize(shape); ++back) {
    Axis axis{shape[shape.size() - back], {}};
    for (size_t i = 0; i < tensors_; ++i) {
      const int64_t own = tensors[i]->dim() - back;
      if (own >= 0 && tensors[i]->sizes()[own] != 1) {
        TORCH_INTERNAL_ASSERT(tensors[i]->sizes()[own] == axis.size);
        axis.steps[i] = tensors[i]->strides()[own] * tensors[i]->element_size();
      }
    }
    numel_ *= axis.size;
    if (axis.size > 1) {
      const auto rank = [leader](const Axis& a) { return uint64_t(a.steps[leader] - 1); };
      axes.insert(std::ranges::upper_bound(axes, rank(axis), {}, rank), axis);
    }
  }
  for (const Axis& axis : axes) {
    bool continues = !axes_.empty();
    for (size_t i = 0; i < tensors_ && continues; ++i) {
      continues = axis.steps[i] == axes_.back().steps[i] * axes_.back().size;
    }
    if (continues) {
      axes_.back().size *= axis.size;
    } else {
      axes_.push_back(axis);
    }
  }
  if (axes_.empty()) {
    axes_.push_back({1, {}});
  }
}

void Walk::visit_range(size_t split, int64_t begin, int64_t end, Visit visit) const {
  const auto size_of = [&](size_t axis) { return axis == split ? end - begin : axes_[axis].size; };
  Run run{data_, axes_[0].steps, size_of(0)};
  const auto move = [&](size_t axis, int64_t places) {
    for (size_t i = 0; i < tensors_; ++i) {
      run.data[i] += places * axes_[axis].steps[i];
    }
  };
  move(split, begin);
  std::vector<int64_t> index(axes_.size() > 1 ? axes_.size() : 0, 0);
  for (size_t axis = 0; axis < axes_.size();) {
    visit(run);
    for (axis = 1; axis < axes_.size() && ++index[axis] == size_of(axis); ++axis) {
      move(axis, 1 - std::exchange(index[axis], 0));
    }
    if (axis < axes_.size()) {
      move(axis, 1);
    }
  }
}

void Walk::share(c10::function_ref<void(Share)> work) const {
  if (numel_ == 0) {
    return;
  }
  // The outermost axis that divides well, among those along which the first tensor moves.
  constexpr int64_t kDividesWell = 16;
  size_t split = 0;
  int64_t parts = 1;
  for (size_t axis = 0; axis < axes_.size(); ++axis) {
    if (axes_[axis].steps[0] != 0 && axes_[axis].size >= std::min(parts, kDividesWell)) {
      split = axis;
      parts = axes_[axis].size;
    }
  }
  const int64_t size = axes_[split].size;
  share_out(0, size, parts == 1 ? size : divide_up(kGrain, numel_ / size),
            [&](int64_t begin, int64_t end) {
              work([&](Visit visit) { visit_range(split, begin, end, visit); });
            });
}

void Walk::for_each(Visit visit) const {
  share([&](Share runs) { runs(visit); });
}

}  // namespace checknn::detail
