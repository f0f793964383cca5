// Serves every operator on `cuda` tensors with its CPU kernel, and records those of a captured graph.
#define TORCH_ASSERT_ONLY_METHOD_OPERATORS
#include <span>

#include "differences.h"
#include "memory.h"

using torch::jit::Stack;

// These only describe memory, so their CPU kernels take a tensor of any device.
static const Names VIEWS = {"aten::view",     "aten::as_strided",   "aten::_reshape_alias",  "aten::unfold",
                            "aten::set_",     "aten::view_as_real", "aten::view_as_complex", "aten::resize_",
                            "aten::is_set_to"};

struct Recorded {
    OperatorHandle op;
    Stack arguments, results;
};
static bool is_capturing = false;
// Never destroyed, because its tensors would outlive PyTorch's allocators.
static auto& recorded = *new std::vector<Recorded>;

// Autograd and autocast have already seen the operator, with the card's tensors.
struct BelowAutograd : impl::ExcludeDispatchKeyGuard {
    BelowAutograd()
        : ExcludeDispatchKeyGuard(autograd_dispatch_keyset_with_ADInplaceOrView | autocast_dispatch_keyset) {}
};
static const DispatchKeySet ON_HOST(DispatchKey::CPU);

// Replaces each defined tensor in an argument or a result.
template <typename Change>
static void change_tensors(IValue& value, Change change) {
    if (value.isTensor() && value.toTensor().defined()) {
        value = change(value.toTensor());
    } else if (value.isList()) {
        auto items = value.toList().copy();
        for (size_t index = 0; index < items.size(); index++) {
            IValue item = items.get(index);
            change_tensors(item, change);
            items.set(index, item);
        }
        value = items;
    }
}

// Lends one operator's tensors to the host, and takes its results back.
class Loan {
    struct Written {
        Tensor original, alias;
        const void* data;
    };
    const std::string& name;
    std::vector<Written> written;

public:
    explicit Loan(const std::string& name) : name(name) {}

    void lend(IValue& argument, bool is_written) {
        bool holds_indices = !argument.isTensor() && (name == "aten::index" || name == "aten::_index_put_impl_");
        change_tensors(argument, [&](const Tensor& tensor) { return on_host(tensor, is_written, holds_indices); });
        TORCH_CHECK(!argument.isGenerator(), "Expected a 'cuda' device type for generator but found 'cpu'");
        if (argument.isDevice() && argument.toDevice().is_cuda()) {
            TORCH_CHECK(argument.toDevice().index() <= 0, "CUDA error: invalid device ordinal");
            argument = HOST;
        }
    }

    // A kernel may have resized what it wrote to.
    void update_written() {
        for (auto& [original, alias, data] : written) {
            if (alias.storage().data() != data) {
                original.storage().set_data_ptr_noswap(borrowed(alias.storage(), CARD));
                original.storage().set_nbytes(alias.storage().nbytes());
            }
            if (alias.sizes() != original.sizes() || alias.strides() != original.strides())
                original.unsafeGetTensorImpl()->set_sizes_and_strides(alias.sizes(), alias.strides(),
                                                                      alias.storage_offset());
        }
    }

    void take_back(IValue& result) {
        change_tensors(result, [&](const Tensor& tensor) {
            for (auto& own : written)
                if (own.alias.is_same(tensor)) return own.original;
            if (name == "aten::copy_") return tensor;  // It has copied to the host.
            if (name == "aten::empty" || name == "aten::empty_strided")
                spoil(tensor.storage().mutable_data(), tensor.storage().nbytes());
            return alias_on(CARD, tensor);
        });
    }

private:
    Tensor on_host(const Tensor& tensor, bool is_written, bool is_index) {
        bool selects = is_index && tensor.scalar_type() == kBool;
        TORCH_CHECK(!(is_capturing && selects), "a captured graph cannot wait for the device, as a boolean index does");
        if (!tensor.is_cuda()) {
            bool is_copied = name == "aten::copy_" || is_index;
            TORCH_CHECK(!(is_capturing && is_copied), "a captured graph cannot copy between host and device, as ", name,
                        " does");
            TORCH_CHECK(is_copied || (tensor.dim() == 0 && !is_written),
                        "Expected all tensors to be on the same device, but found cuda:0 and cpu in ", name);
            return tensor;
        }
        for (auto& own : written)
            if (own.original.is_same(tensor)) return own.alias;
        Tensor alias = alias_on(HOST, tensor);
        if (is_written) written.push_back({tensor, alias, alias.storage().data()});
        return alias;
    }
};

static void compute(const OperatorHandle& asked_for, Stack* stack) {
    size_t first = stack->size() - asked_for.schema().arguments().size();
    OperatorHandle op = with_reciprocal(asked_for, stack->data() + first);
    const std::string& name = op.schema().name();
    TORCH_CHECK(!(is_capturing && WAITING.count(name)), "a captured graph cannot wait for the device, as ", name,
                " does");

    Loan loan(name);
    IValue* argument = stack->data() + first;
    for (auto& declared : op.schema().arguments())
        loan.lend(*argument++, declared.alias_info() && declared.alias_info()->isWrite());
    bool is_recorded = is_capturing && !name.starts_with("aten::empty");
    Stack arguments = is_recorded ? Stack(stack->begin() + first, stack->end()) : Stack();
    BelowAutograd guard;
    imitate_cuda(name, stack->data() + first);
    op.redispatchBoxed(ON_HOST, stack);
    if (is_recorded) recorded.push_back({op, arguments, Stack(stack->begin() + first, stack->end())});
    loan.update_written();
    for (size_t index = first; index < stack->size(); index++) loan.take_back((*stack)[index]);
}

static void describe_memory(const OperatorHandle& op, Stack* stack) {
    op.callBoxedForDispatchKey(DispatchKey::CPU, *stack);
}

static void ignore(const OperatorHandle& op, Stack* stack) { torch::jit::drop(*stack, op.schema().arguments().size()); }

static std::optional<KernelFunction> kernel_for(const OperatorHandle& op) {
    auto& [name, overload] = op.operator_name();
    if (name == "aten::record_stream") return KernelFunction::makeFromBoxedFunction<&ignore>();
    bool has_cpu_kernel = op.hasKernelForDispatchKey(DispatchKey::CPU) || (name == "aten::copy_" && overload.empty());
    if (!name.starts_with("aten::") || !has_cpu_kernel) return std::nullopt;
    if (VIEWS.count(name)) return KernelFunction::makeFromBoxedFunction<&describe_memory>();
    return KernelFunction::makeFromBoxedFunction<&compute>();
}

extern "C" {

void register_operators() {
    SetAllocator(kCUDA, &card_allocator);
    Dispatcher& dispatcher = Dispatcher::singleton();
    for (auto& name : dispatcher.getAllOpNames()) {
        auto op = dispatcher.findOp(name);
        if (auto kernel = op && op->hasSchema() ? kernel_for(*op) : std::nullopt)
            // The handle is leaked, since destroying it would undo the registration.
            new RegistrationHandleRAII(
                dispatcher.registerImpl(name, DispatchKey::CUDA, *kernel, std::nullopt, nullptr, "the pretend card"));
    }
}

void set_capturing(int capturing) { is_capturing = capturing; }

int count_recorded() { return recorded.size(); }

// Runs these operators again, into the memory of their first results.
void replay(int first, int stop) {
    BelowAutograd guard;
    for (auto& [op, arguments, results] : std::span(recorded).subspan(first, stop - first)) {
        Stack stack = arguments;
        op.redispatchBoxed(ON_HOST, &stack);
        for (size_t index = 0; index < stack.size(); index++) {
            const IValue& fresh = stack[index];
            if (fresh.isTensor() && fresh.toTensor().defined() && !fresh.isSameIdentity(results[index]))
                results[index].toTensor().copy_(fresh.toTensor());
        }
    }
}
}
