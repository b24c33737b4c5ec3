#include "checknn/tensors/exposure.h"

#include <c10/core/impl/COW.h>

#include "checknn/tensors/access.h"

namespace checknn::detail {
namespace {

// The program's own request is kept, or an operator on another thread might take it for a kernel's.
void note_request(c10::StorageImpl* storage) {
  if (Access::is_open() || !Visibility::is_on() || at::in_parallel_region()) {
    return;
  }
  if (const int64_t unwritten = note_lent(storage); unwritten > 0) {
    std::ignore = attempt([&] { on_writing_by_pointer()(unwritten); });
  }
}

}  // namespace

PointerWrite*& on_writing_by_pointer() {
  static PointerWrite* callback = [](int64_t /*values*/) {};
  return callback;
}

bool is_address_watched(const at::Tensor& tensor) {
  const c10::StorageImpl* storage = storage_of(tensor);
  return storage->has_materializer() && !c10::impl::cow::is_cow_data_ptr(storage->data_ptr());
}

void watch_address(const at::Tensor& tensor) {
  if (is_address_watched(tensor) || (!tensor.is_cpu() && !find_device_result(tensor))) {
    return;
  }
  const auto lock = lock_results();  // Setting it twice is an error.
  if (!storage_of(tensor)->has_materializer() && !is_lent(storage_of(tensor))) {
    storage_of(tensor)->set_materializer(note_request);
  }
}

void unwatch_address(const at::Tensor& tensor) {
  if (storage_of(tensor) != nullptr && is_address_watched(tensor)) {
    storage_of(tensor)->clear_materializer();
  }
}

}  // namespace checknn::detail
