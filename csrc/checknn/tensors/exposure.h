#pragma once

// Whether anyone but PyTorch's operators can write a storage. Whoever asks for an address to write
// through, as NumPy, DLPack, `data_ptr` and extensions do, clears the storage's copy-on-write hook.
// So we set a hook of our own, and set it again after each operator.

#include <c10/util/ScopeExit.h>

#include "checknn/tensors/identity.h"

namespace checknn::detail {

// False if someone has asked for the address since `watch_address`, or that was never called.
bool is_address_watched(const at::Tensor& tensor);

// The same, and it is not NumPy's memory, a file's or another process's.
inline bool is_private(const at::Tensor& tensor) {
  return is_address_watched(tensor) && storage_of(tensor)->resizable();
}

// Is called when the program asks for the address of so many values, which nothing has written yet.
using PointerWrite = void(int64_t values);
PointerWrite*& on_writing_by_pointer();

// On a device, only results that have checksums are watched.
void watch_address(const at::Tensor& tensor);
// A storage has only one hook, and `_lazy_clone` needs it.
void unwatch_address(const at::Tensor& tensor);

// For a repair or an injected fault, which must not seem to take the tensor's address.
inline auto keep_watching(const at::Tensor& tensor) {
  return c10::make_scope_exit([&tensor, was = is_readable(tensor) && is_address_watched(tensor)] {
    was ? watch_address(tensor) : void();
  });
}

}  // namespace checknn::detail
