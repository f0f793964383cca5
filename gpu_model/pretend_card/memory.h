// What makes a CPU build of PyTorch believe in one CUDA device, whose memory is the host's.
#pragma once
#include <ATen/core/Tensor.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

using namespace c10;
using at::Tensor;

inline const Device CARD(kCUDA, 0), HOST(kCPU);

// Fresh memory reads as NaN or -1, so that whatever relies on its being zero shows.
inline void spoil(void* data, size_t bytes) {
    if (bytes) memset(data, 0xFF, bytes);
}

struct CardAllocator : Allocator {
    static constexpr size_t ALIGNMENT = 512;

    DataPtr allocate(size_t bytes) override {
        void* data = bytes ? aligned_alloc(ALIGNMENT, (bytes + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT) : nullptr;
        spoil(data, bytes);
        return {data, data, &free, CARD};
    }
    void copy_data(void* target, const void* source, size_t bytes) const override { memcpy(target, source, bytes); }
};
inline CardAllocator card_allocator;

// One device with one stream, on which all work is finished at once.
struct CardGuard : impl::DeviceGuardImplInterface {
    DeviceType type() const override { return kCUDA; }
    DeviceIndex deviceCount() const noexcept override { return 1; }
    Device getDevice() const override { return CARD; }
    Device exchangeDevice(Device) const override { return CARD; }
    void setDevice(Device) const override {}
    void uncheckedSetDevice(Device) const noexcept override {}
    Stream getStream(Device) const override { return Stream(Stream::DEFAULT, CARD); }
    Stream getDefaultStream(Device) const override { return Stream(Stream::DEFAULT, CARD); }
    Stream exchangeStream(Stream) const override { return Stream(Stream::DEFAULT, CARD); }
    void record(void**, const Stream&, DeviceIndex, EventFlag) const override {}
    void block(void*, const Stream&) const override {}
    bool queryEvent(void*) const override { return true; }
    void synchronizeDevice(DeviceIndex) const override {}
    void synchronizeStream(const Stream&) const override {}
};
C10_REGISTER_GUARD_IMPL(CUDA, CardGuard);

namespace at {
// PyTorch asks for its hooks by this very name.
struct CUDAHooks : CUDAHooksInterface {
    CUDAHooks(CUDAHooksArgs) {}
    void init() const override {}
    bool hasCUDA() const override { return true; }
    bool isBuilt() const override { return true; }
    bool isAvailable() const override { return true; }
    bool hasPrimaryContext(DeviceIndex) const override { return true; }
    DeviceIndex deviceCount() const override { return 1; }
    DeviceIndex getCurrentDevice() const override { return 0; }
    int getNumGPUs() const override { return 1; }
    void deviceSynchronize(DeviceIndex) const override {}
    Allocator* getPinnedMemoryAllocator() const override { return GetCPUAllocator(); }
    Allocator* getCUDADeviceAllocator() const override { return &card_allocator; }
};
REGISTER_CUDA_HOOKS(CUDAHooks);
}  // namespace at

// The storage's memory under another device's name. The pointer keeps the storage alive.
inline DataPtr borrowed(const Storage& storage, Device device) {
    return {storage.mutable_data(), new Storage(storage), [](void* kept) { delete static_cast<Storage*>(kept); },
            device};
}

// The same values in the same memory, as a tensor of the card or of the host.
inline Tensor alias_on(Device device, const Tensor& tensor) {
    Allocator* allocator = device.is_cuda() ? &card_allocator : GetCPUAllocator();
    Storage storage(Storage::use_byte_size_t(), tensor.storage().nbytes(), borrowed(tensor.storage(), device),
                    allocator, /*resizable=*/true);
    DispatchKeySet keys(device.is_cuda() ? DispatchKey::CUDA : DispatchKey::CPU);
    Tensor alias = at::detail::make_tensor<TensorImpl>(std::move(storage), keys, tensor.dtype());
    alias.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
    alias._set_conj(tensor.is_conj());
    alias._set_neg(tensor.is_neg());
    return alias;
}
