#pragma once

// A PrivateUse1 backend that behaves as a GPU does where that matters to checknn. The host cannot
// read its memory, it has no float64, and it follows CUDA's precision settings. It computes with
// the CPU's kernels, and logs every launch, copy and wait.

#include <ATen/core/Tensor.h>

#include <string>

namespace simulated {

inline constexpr c10::DeviceType kType = c10::DeviceType::PrivateUse1;

c10::Allocator* allocator();
// The same memory, as the CPU sees it. It lasts as long as the device's does.
c10::Storage host_view(const c10::Storage& storage);
// Takes over the CPU's memory.
c10::DataPtr on_device(const c10::Storage& host);
// The most bytes in use since the last call, beyond those in use then.
int64_t take_peak_bytes();

// `kind` is "launch", "wait", "upload" or "download". A wait or a copy raises during a capture.
void log(const std::string& kind, const std::string& op, int64_t bytes = 0, int64_t flops = 0,
         c10::ScalarType dtype = c10::kByte, int64_t programs = 0);

// Raises if a test has asked for this one to fail.
void count_allocation();

const at::Generator& default_generator();
// The CPU generator that stands behind one of the device's.
at::Generator inner_generator(const at::Generator& generator);

}  // namespace simulated
