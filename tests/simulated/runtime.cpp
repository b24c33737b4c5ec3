// Streams, random numbers, and the operators through which tests read the log.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <mutex>

#include "device.h"

namespace simulated {
namespace {

thread_local c10::StreamId current_stream = 0;
std::atomic<bool> is_capturing = false;
std::atomic<int64_t> downloads_to_failure = 0;
std::atomic<int64_t> allocations_to_failure = 0;
std::mutex log_mutex;
std::vector<std::string> log_lines;

c10::Stream stream_numbered(c10::StreamId id) {
  return c10::Stream(c10::Stream::UNSAFE, {kType, 0}, id);
}

// Work is done as it is launched, so events have nothing to wait for.
struct Runtime final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return kType; }
  c10::Device exchangeDevice(c10::Device /*device*/) const override { return getDevice(); }
  c10::Device getDevice() const override { return {kType, 0}; }
  void setDevice(c10::Device /*device*/) const override {}
  void uncheckedSetDevice(c10::Device /*device*/) const noexcept override {}
  c10::DeviceIndex deviceCount() const noexcept override { return 1; }

  c10::Stream getStream(c10::Device /*device*/) const override {
    return stream_numbered(current_stream);
  }
  c10::Stream getDefaultStream(c10::Device /*device*/) const override { return stream_numbered(0); }
  c10::Stream getNewStream(c10::Device /*device*/, int /*priority*/) const override {
    static std::atomic<c10::StreamId> latest = 0;
    return stream_numbered(++latest);
  }
  c10::Stream exchangeStream(c10::Stream stream) const override {
    return stream_numbered(std::exchange(current_stream, stream.id()));
  }
  bool isStreamCapturing(const c10::Stream& /*stream*/) const override { return is_capturing; }
  bool queryStream(const c10::Stream& /*stream*/) const override { return true; }
  void synchronizeStream(const c10::Stream& /*stream*/) const override { log("wait", "stream"); }
  void synchronizeDevice(c10::DeviceIndex /*device*/) const override { log("wait", "device"); }

  void record(void** /*event*/, const c10::Stream& /*stream*/, c10::DeviceIndex /*device*/,
              c10::EventFlag /*flag*/) const override {}
  void block(void* /*event*/, const c10::Stream& /*stream*/) const override {}
  bool queryEvent(void* /*event*/) const override { return true; }
};

struct Generator final : c10::GeneratorImpl {
  explicit Generator(at::Generator inner)
      : GeneratorImpl({kType, 0}, c10::DispatchKeySet(c10::DispatchKey::PrivateUse1)),
        inner(std::move(inner)) {}

  void set_current_seed(uint64_t seed) override {
    ++seedings;
    inner.set_current_seed(seed);
  }
  void set_offset(uint64_t offset) override { inner.set_offset(offset); }
  uint64_t get_offset() const override { return inner.get_offset(); }
  uint64_t current_seed() const override { return inner.current_seed(); }
  uint64_t seed() override { return inner.seed(); }
  void set_state(const c10::TensorImpl& state) override {
    ++seedings;
    inner.unsafeGetGeneratorImpl()->set_state(state);
  }
  void graphsafe_set_state(const c10::intrusive_ptr<GeneratorImpl>& other) override {
    inner = dynamic_cast<const Generator&>(*other).inner;
  }
  c10::intrusive_ptr<GeneratorImpl> graphsafe_get_state() const override {
    return c10::make_intrusive<Generator>(inner);
  }
  c10::intrusive_ptr<c10::TensorImpl> get_state() const override {
    return inner.unsafeGetGeneratorImpl()->get_state();
  }
  GeneratorImpl* clone_impl() const override { return new Generator(inner.clone()); }

  at::Generator inner;
  int64_t seedings = 0;  // After each, cuDNN seeds its dropout anew.
};

struct Hooks final : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex /*device*/) const override { return true; }
  const at::Generator& getDefaultGenerator(c10::DeviceIndex /*device*/) const override {
    return default_generator();
  }
  at::Generator getNewGenerator(c10::DeviceIndex /*device*/) const override {
    return at::make_generator<Generator>(at::detail::createCPUGenerator());
  }
  void resizePrivateUse1Bytes(const c10::Storage& storage, size_t bytes) const override {
    c10::DataPtr data = allocator()->allocate(bytes);
    if (const size_t kept = std::min(bytes, storage.nbytes()); kept > 0) {
      allocator()->copy_data(data.get(), storage.data(), kept);
    }
    storage.set_data_ptr_noswap(std::move(data));
    storage.set_nbytes(bytes);
  }
};

}  // namespace

void log(const std::string& kind, const std::string& op, int64_t bytes, int64_t flops,
         c10::ScalarType dtype, int64_t programs) {
  TORCH_CHECK(kind == "launch" || !is_capturing, "a ", kind, " for ", op, " broke the capture");
  TORCH_CHECK(kind != "download" || --downloads_to_failure != 0, "the host is out of memory");
  const std::scoped_lock lock(log_mutex);
  log_lines.push_back(c10::str(kind, ' ', op, ' ', dtype, ' ', bytes, ' ', flops, ' ',
                               current_stream, ' ', programs));
}

void count_allocation() {
  TORCH_CHECK_WITH(OutOfMemoryError, --allocations_to_failure != 0, "the device is out of memory");
}

const at::Generator& default_generator() {
  static const auto& generator = *new at::Generator(Hooks().getNewGenerator(0));
  return generator;
}

at::Generator inner_generator(const at::Generator& generator) {
  return generator.get<Generator>()->inner;
}

C10_REGISTER_GUARD_IMPL(PrivateUse1, Runtime);

TORCH_LIBRARY(simulated, library) {
  at::RegisterPrivateUse1HooksInterface(new Hooks);
  c10::SetAllocator(kType, allocator());
  library.def("take_log", [] {
    const std::scoped_lock lock(log_mutex);
    return std::exchange(log_lines, {});
  });
  library.def("get_rng_state", [] { return default_generator().get_state(); });
  library.def("set_rng_state", [](const at::Tensor& state) {
    inner_generator(default_generator()).set_state(state);
  });
  library.def("seedings", [] { return default_generator().get<Generator>()->seedings; });
  library.def("take_peak_bytes", take_peak_bytes);
  library.def("set_capturing", [](bool captures) { is_capturing = captures; });
  // Counts from one. Gives what was left of the last count, which is positive if none has failed.
  library.def("fail", [](const std::string& kind, int64_t number) {
    return (kind == "download" ? downloads_to_failure : allocations_to_failure).exchange(number);
  });
  library.def("seed",
              [](int64_t seed) { inner_generator(default_generator()).set_current_seed(seed); });
}

}  // namespace simulated
