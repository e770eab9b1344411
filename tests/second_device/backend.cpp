// A torch device that is not the CPU, though it lives in host memory and runs the CPU's kernels.
//
// It keeps CUDA's rules: no operation mixes it with the CPU, apart from scalars and indices, and it
// takes no CPU generator. It reports each operation for which CUDA would make the host wait.

#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <cstring>
#include <unordered_set>

namespace {

using namespace at;
using std::optional;

constexpr auto kType = DeviceType::PrivateUse1;
const Device kDevice(kType, 0);
const Device kHost(kCPU);

// The host needs a value from these, or the shape of their result, or a library's error code.
const std::unordered_set<std::string> kWaiting = {
    "aten::_local_scalar_dense", "aten::equal", "aten::nonzero", "aten::masked_select",
    "aten::_unique2", "aten::unique_dim", "aten::unique_consecutive", "aten::bincount",
    "aten::repeat_interleave", "aten::_linalg_eigh", "aten::_linalg_svd", "aten::linalg_lstsq",
};

bool has_float64 = true;
void (*trip_listener)() = nullptr;

void report_trip() {
  if (trip_listener) trip_listener();
}

// ---- What torch needs to know of a device ----

struct HostMemory : c10::Allocator {
  DataPtr allocate(size_t bytes) override {
    void* data = c10::alloc_cpu(bytes);
    if (bytes) std::memset(data, 0xFF, bytes);  // NaN, so that reading unwritten memory shows
    return {data, data, &c10::free_cpu, kDevice};
  }
  void copy_data(void* target, const void* source, size_t bytes) const override {
    std::memcpy(target, source, bytes);
  }
} memory;

struct OneStream : c10::impl::DeviceGuardImplInterface {
  DeviceType type() const override { return kType; }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  Device getDevice() const override { return kDevice; }
  Device exchangeDevice(Device) const override { return kDevice; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  Stream getStream(Device) const noexcept override { return Stream(Stream::DEFAULT, kDevice); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const noexcept override { return stream; }
  void record(void**, const Stream&, const DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  void destroyEvent(void*, const DeviceIndex) const noexcept override {}
};
C10_REGISTER_GUARD_IMPL(PrivateUse1, OneStream);

struct AlwaysThere : PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
};

struct Registration {
  Registration() {
    c10::SetAllocator(kType, &memory);
    RegisterPrivateUse1HooksInterface(new AlwaysThere);
  }
} registration;

// ---- The same memory, seen from either side ----

Storage storage_on(Device device, const Storage& storage) {
  auto release = [](void* owner) { delete static_cast<Storage*>(owner); };
  DataPtr data(storage.mutable_data(), new Storage(storage), release, device);
  c10::Allocator* allocator = device.is_cpu() ? c10::GetAllocator(kCPU) : &memory;
  return Storage(Storage::use_byte_size_t(), storage.nbytes(), std::move(data), allocator, true);
}

void copy_layout(const Tensor& target, const Tensor& source) {
  target.unsafeGetTensorImpl()->set_sizes_and_strides(
      source.sizes(), source.strides(), source.storage_offset());
}

Tensor view_on(Device device, const Tensor& tensor) {
  DispatchKeySet keys(device.is_cpu() ? DispatchKey::CPU : DispatchKey::PrivateUse1);
  Tensor view = at::detail::make_tensor<TensorImpl>(
      storage_on(device, tensor.storage()), keys, tensor.dtype());
  copy_layout(view, tensor);
  view._set_neg(tensor.is_neg());
  return view;
}

// ---- Operations that make or move tensors ----

ScalarType supported(optional<ScalarType> asked) {
  ScalarType dtype = c10::dtype_or_default(asked);
  TORCH_CHECK_TYPE(has_float64 || dtype != kDouble, "No float64 here. Please use float32 instead.");
  return dtype;
}

Tensor make_empty(IntArrayRef sizes, optional<ScalarType> dtype, optional<Layout>, optional<Device>,
                  optional<bool>, optional<MemoryFormat> format) {
  DispatchKeySet keys(DispatchKey::PrivateUse1);
  return at::detail::empty_generic(sizes, &memory, keys, supported(dtype), format);
}

Tensor make_strided(IntArrayRef sizes, IntArrayRef strides, optional<ScalarType> dtype,
                    optional<Layout>, optional<Device>, optional<bool>) {
  DispatchKeySet keys(DispatchKey::PrivateUse1);
  return at::detail::empty_strided_generic(sizes, strides, &memory, keys, supported(dtype));
}

Tensor copy_from(const Tensor& source, const Tensor& target, bool) {
  if (target.is_cpu()) {
    // MPS casts on the device, and may then leave the target unwritten.
    supported(target.scalar_type());
    report_trip();
  }
  c10::impl::ExcludeDispatchKeyGuard no_autograd(c10::autograd_dispatch_keyset_with_ADInplaceOrView);
  view_on(kHost, target).copy_(view_on(kHost, source));
  return target;
}

Tensor& set_storage(Tensor& tensor, Storage storage, int64_t offset, IntArrayRef sizes,
                    IntArrayRef strides) {
  TensorImpl* inside = tensor.unsafeGetTensorImpl();
  inside->set_storage_keep_dtype(storage);
  inside->set_sizes_contiguous(sizes);
  if (strides.size() == sizes.size()) inside->set_sizes_and_strides(sizes, strides);
  inside->set_storage_offset(offset);
  return tensor;
}

// ---- Every other operation ----

// One call of a CPU kernel on views of the device's tensors.
class HostCall {
 public:
  explicit HostCall(const std::string& name) : name_(name), waits_(kWaiting.count(name)) {}

  bool waits() const { return waits_; }

  IValue argument(const IValue& value, bool is_written) {
    TORCH_CHECK(!value.isGenerator(), "Expected a generator on ", kDevice, " in ", name_);
    if (value.isDevice()) return kHost;
    if (value.isTensor()) {
      const Tensor& tensor = value.toTensor();
      bool is_scalar = tensor.defined() && tensor.is_cpu() && tensor.dim() == 0 && !is_written;
      return is_scalar ? tensor : to_host(tensor, is_written);
    }
    if (value.isTensorList()) {
      c10::List<Tensor> tensors;
      for (Tensor tensor : value.toTensorVector()) tensors.push_back(to_host(tensor, is_written));
      return tensors;
    }
    if (value.isOptionalTensorList()) {
      c10::List<optional<Tensor>> indices;
      for (optional<Tensor> index : value.toOptionalTensorVector()) {
        if (index && index->defined() && !index->is_cpu()) {
          waits_ |= index->scalar_type() == kBool;  // a mask's count decides a shape
          index = to_host(*index, false);
        }
        indices.push_back(index);
      }
      return indices;
    }
    return value;
  }

  // The kernel may have resized what it wrote to.
  void update_written() const {
    for (const auto& [tensor, view] : written_) {
      if (view.storage().data() != tensor.storage().data()) {
        tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(storage_on(kDevice, view.storage()));
      }
      bool is_same = view.sizes() == tensor.sizes() && view.strides() == tensor.strides() &&
                     view.storage_offset() == tensor.storage_offset();
      if (!is_same) copy_layout(tensor, view);
    }
  }

  IValue result(const IValue& value) const {
    if (value.isTensor()) return to_device(value.toTensor());
    if (!value.isTensorList()) return value;
    c10::List<Tensor> tensors;
    for (Tensor tensor : value.toTensorVector()) tensors.push_back(to_device(tensor));
    return tensors;
  }

 private:
  Tensor to_host(const Tensor& tensor, bool is_written) {
    if (!tensor.defined()) return tensor;
    TORCH_CHECK(!tensor.is_cpu(), "Expected all tensors to be on the same device, but found ",
                kDevice, " and cpu in ", name_);
    Tensor view = view_on(kHost, tensor);
    if (is_written) written_.emplace_back(tensor, view);
    return view;
  }

  Tensor to_device(const Tensor& output) const {
    if (!output.defined()) return output;
    for (const auto& [tensor, view] : written_) {
      if (view.is_same(output)) return tensor;
    }
    return view_on(kDevice, output);
  }

  const std::string& name_;
  std::vector<std::pair<Tensor, Tensor>> written_;
  bool waits_;
};

void run_on_host(const c10::OperatorHandle& operation, torch::jit::Stack* stack) {
  const auto& schema = operation.schema();
  HostCall call(schema.name());
  auto value = stack->end() - schema.arguments().size();
  for (const auto& declared : schema.arguments()) {
    bool is_written = declared.alias_info() && declared.alias_info()->isWrite();
    *value = call.argument(*value, is_written);
    ++value;
  }
  if (call.waits()) report_trip();
  {
    c10::impl::ExcludeDispatchKeyGuard no_autograd(
        c10::autograd_dispatch_keyset_with_ADInplaceOrView);
    operation.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
  }
  call.update_written();
  for (value = stack->end() - schema.returns().size(); value != stack->end(); ++value) {
    *value = call.result(*value);
  }
}

}  // namespace

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", make_empty);
  library.impl("empty_strided", make_strided);
  library.impl("_copy_from", copy_from);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("unfold", at::native::unfold);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("set_.source_Storage", at::native::set_);
  library.impl("set_.source_Storage_storage_offset", set_storage);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
}

extern "C" void set_float64(bool is_supported) { has_float64 = is_supported; }

extern "C" void set_trip_listener(void (*listener)()) { trip_listener = listener; }
