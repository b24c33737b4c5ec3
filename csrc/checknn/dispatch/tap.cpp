#include "checknn/dispatch/tap.h"

#include <ATen/ops/empty_ops.h>
#include <ATen/ops/empty_strided_ops.h>
#include <dlfcn.h>
#include <pthread.h>
#include <torch/library.h>

#include "checknn/dispatch/compiled.h"
#include "checknn/dispatch/intercept.h"
#include "checknn/dispatch/scope.h"
#include "checknn/rules/call.h"
#include "checknn/tensors/exposure.h"
#include "checknn/tensors/filled.h"

namespace checknn::detail {
namespace {

using torch::jit::Stack;

constexpr c10::DispatchKeySet kBelow(c10::DispatchKeySet::FULL_AFTER,
                                     c10::DispatchKey::BackendSelect);

// Compilers run operators on tensors that have no values.
bool is_only_traced(c10::DispatchKeySet keys, Arguments arguments) {
  return keys.has_backend(c10::BackendComponent::MetaBit) ||
         std::ranges::any_of(arguments, [](const c10::IValue& argument) {
           return argument.isDevice() && argument.toDevice().is_meta();
         });
}

void run_below(const c10::OperatorHandle& handle, c10::DispatchKeySet keys, Stack* stack) {
  handle.redispatchBoxed(keys & kBelow, stack);
}

bool is_of_interest(const Operator& op, Arguments arguments) {
  bool is_followed = op.may_write() || op.is_collective || Scope::may_apply();
  for (size_t i = 0; i < arguments.size() && !is_followed; ++i) {
    for_each_tensor(arguments[i], [&](const at::Tensor& tensor) {
      is_followed = is_followed || may_be_followed(tensor);
    });
  }
  return is_followed;
}

void note_device(c10::DeviceType type);

// Three operators that compute nothing bear on whose addresses are watched. The first two do just
// what PyTorch's own kernels at this key do, and without boxing, since every kernel calls them.
template <class Op, class... Rest>
at::Tensor allocate(c10::DispatchKey key, Rest... rest) {
  at::Tensor tensor = Op::redispatch(c10::DispatchKeySet(key), rest...);
  if (!tensor.is_cpu()) {
    note_device(tensor.device().type());
    FilledMemory::fill(tensor);
  }
  note_allocation(tensor);
  return tensor;
}

at::Tensor empty(c10::SymIntArrayRef sizes, std::optional<at::ScalarType> dtype,
                 std::optional<at::Layout> layout, std::optional<at::Device> device,
                 std::optional<bool> is_pinned, std::optional<at::MemoryFormat> format) {
  return allocate<at::_ops::empty_memory_format>(c10::computeDispatchKey(dtype, layout, device),
                                                 sizes, dtype, layout, device, is_pinned, format);
}

at::Tensor empty_strided(c10::SymIntArrayRef sizes, c10::SymIntArrayRef strides,
                         std::optional<at::ScalarType> dtype, std::optional<at::Layout> layout,
                         std::optional<at::Device> device, std::optional<bool> is_pinned) {
  return allocate<at::_ops::empty_strided>(c10::computeDispatchKey(dtype, layout, device), sizes,
                                           strides, dtype, layout, device, is_pinned);
}

void unwatch_source(const c10::OperatorHandle& handle, c10::DispatchKeySet keys, Stack* stack) {
  unwatch_address(stack->back().toTensor());
  run_below(handle, keys, stack);
}

// `item()` gives no tensor to check, but it is a copy to the host.
c10::Scalar item(c10::DispatchKeySet keys, const at::Tensor& tensor) {
  if (Backend::has_pending_checks() && Visibility::is_on()) {
    const Unlocked unlocked;
    if (Scope::current()) {
      Backend::before_copy_to_host(tensor, /*is_non_blocking=*/false);
    }
  }
  return at::_ops::_local_scalar_dense::redispatch(keys & kBelow, tensor);
}

void count_pointer_write(int64_t values) {
  // PyTorch's own C++ fills short lists that way. Unlike an extension, it has let go of Python.
  constexpr int64_t kShortList = 4096;
  const Unlocked unlocked;
  const auto frame = Scope::current();
  if (frame && frame->reach == Reach::all && (unlocked.was_held() || values >= kShortList)) {
    count_unseen(*frame->guard, Coverage::kByPointer, values,
                 "a kernel outside of PyTorch's dispatcher fills a new tensor through its address. "
                 "Those values count as unchecked. To have them checked, register the kernel as an "
                 "operator and call checknn.check_operator.");
  }
}

// A forked child hangs in GNU OpenMP if its parent had started threads, and a check may start them
// where the program would not have. So they end before a fork, and start again when needed.
void end_threads_before_forks() {
  constexpr int kKeepSettings = 1;  // omp_pause_soft
  static const auto pause =
      reinterpret_cast<int (*)(int)>(dlsym(RTLD_DEFAULT, "omp_pause_resource_all"));
  if (pause != nullptr) {
    pthread_atfork([] { pause(kKeepSettings); }, nullptr, nullptr);
  }
}

class Tap final : public c10::OperatorKernel {
 public:
  explicit Tap(const Operator& op) : op_(op) {}

  void operator()(const c10::OperatorHandle& handle, c10::DispatchKeySet keys, Stack* stack) const {
    op_.is_withdrawn ? run_below(handle, keys, stack) : run_tapped(op_, keys, *stack);
  }

 private:
  const Operator& op_;
};

// The dispatcher tells us of operators while it holds its lock, so they wait here to be tapped.
class Installer {
 public:
  static Installer& instance() {
    static auto& installer = *new Installer;
    return installer;
  }

  void catch_up() {
    if (!has_news_.load(std::memory_order_acquire)) {
      return;
    }
    const std::scoped_lock installing(installing_);
    std::unique_lock lock(mutex_);
    const auto names = std::exchange(news_, {});
    lock.unlock();
    // Replacing a factory's kernel is worth a warning, to anyone who does not call it afterwards.
    Silence silence;
    const c10::WarningUtils::WarningHandlerGuard no_warnings(&silence);
    for (const c10::OperatorName& name : names) {
      install(name);
    }
    lock.lock();
    has_news_ = !news_.empty();
  }

  // A device's library may have brought kernels for operators that were composite until then.
  void look_again() {
    const std::scoped_lock lock(mutex_);
    std::ranges::copy(std::exchange(passed_over_, {}), std::back_inserter(news_));
    has_news_ = true;
  }

  const Operator* find(const c10::OperatorName& name) {
    catch_up();
    const std::scoped_lock lock(mutex_);
    const auto found = operators_.find(name);
    return found == operators_.end() || found->second->is_withdrawn ? nullptr : found->second;
  }

 private:
  struct Listener final : c10::OpRegistrationListener {
    explicit Listener(Installer& owner) : owner(owner) {}

    void onOperatorRegistered(const c10::OperatorHandle& handle) override {
      const std::scoped_lock lock(owner.mutex_);
      owner.news_.push_back(handle.operator_name());
      owner.has_news_ = true;
    }
    void onOperatorDeregistered(const c10::OperatorHandle& handle) override {
      const std::scoped_lock lock(owner.mutex_);
      if (const auto found = owner.operators_.find(handle.operator_name());
          found != owner.operators_.end()) {
        found->second->is_withdrawn = true;
      }
    }

    Installer& owner;
  };

  Installer()
      : listening_(c10::Dispatcher::singleton().addRegistrationListener(
            std::make_unique<Listener>(*this))) {
    Silence silence;
    const c10::WarningUtils::WarningHandlerGuard no_warnings(&silence);
    on_writing_by_pointer() = count_pointer_write;
    end_threads_before_forks();
    aten_.impl("empty.memory_format", TORCH_FN(empty));
    aten_.impl("empty_strided", TORCH_FN(empty_strided));
    aten_.impl("_local_scalar_dense", TORCH_FN(item));
    aten_.impl("_lazy_clone", torch::CppFunction::makeFromBoxedFunction<unwatch_source>());
  }

  void install(const c10::OperatorName& name) {
    auto& dispatcher = c10::Dispatcher::singleton();
    registrations_.erase(name);
    const auto handle = dispatcher.findSchema(name);
    const Operator* op = handle ? Operator::make(*handle) : nullptr;
    if (op == nullptr) {
      const std::scoped_lock lock(mutex_);
      passed_over_.push_back(name);
      return;
    }
    auto kernel = c10::BoxedKernel::makeFromFunctor(std::make_unique<Tap>(*op));
    registrations_.emplace(
        name, dispatcher.registerImpl(name, c10::DispatchKey::BackendSelect,
                                      c10::KernelFunction::makeFromBoxedKernel(std::move(kernel)),
                                      std::nullopt, nullptr, "checknn's tap"));
    const std::scoped_lock lock(mutex_);
    operators_[name] = op;
  }

  std::atomic<bool> has_news_ = false;
  std::mutex mutex_;
  std::vector<c10::OperatorName> news_;
  std::vector<c10::OperatorName> passed_over_;
  std::unordered_map<c10::OperatorName, const Operator*> operators_;
  std::mutex installing_;
  std::unordered_map<c10::OperatorName, c10::RegistrationHandleRAII> registrations_;
  c10::RegistrationHandleRAII listening_;
  torch::Library aten_{torch::Library::IMPL, "aten", c10::DispatchKey::BackendSelect, __FILE__,
                       __LINE__};
};

void note_device(c10::DeviceType type) {
  static std::array<std::atomic<bool>, c10::COMPILE_TIME_MAX_DEVICE_TYPES> seen;
  if (auto& was_seen = seen.at(static_cast<size_t>(type)); !was_seen && !was_seen.exchange(true)) {
    Installer::instance().look_again();
  }
}

}  // namespace

void install_tap() { Installer::instance().catch_up(); }

const Operator* find_tapped(const c10::OperatorName& name) {
  return Installer::instance().find(name);
}

void run_tapped(const Operator& op, c10::DispatchKeySet keys, Stack& stack) {
  if (Visibility::is_on() && op.has_kernel_for(keys) &&
      is_of_interest(op, op.arguments_on(stack)) && !is_only_traced(keys, op.arguments_on(stack))) {
    return intercept(op, keys, stack);
  }
  op.run(keys, stack);
  if (op.fills_new_tensor && Visibility::is_on() && is_readable(stack.back().toTensor())) {
    watch_address(stack.back().toTensor());  // It may be a cache.
  }
}

void note_allocation(const at::Tensor& tensor) {
  // Data that is only copied in is no kernel's work. `torch.tensor` turns these keys off for that.
  constexpr c10::DispatchKeySet kOffForData{c10::DispatchKey::Python,
                                            c10::DispatchKey::DeferredInit};
  if (Visibility::is_on() && Scope::may_apply() && tensor.is_cpu() && is_readable(tensor) &&
      tensor.numel() > 0 && !tensor.is_quantized() &&
      !c10::impl::tls_is_dispatch_keyset_excluded(kOffForData)) {
    find_or_add_result(tensor, /*is_known_from_start=*/true)->dtype = tensor.scalar_type();
    watch_address(tensor);
  }
}

}  // namespace checknn::detail
