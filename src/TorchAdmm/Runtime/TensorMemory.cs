using System.Numerics.Tensors;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Direct access to the memory of tensors.</summary>
internal static unsafe class TensorMemory
{
    private const string NativeMethods = "TorchSharp.PInvoke.NativeMethods, TorchSharp";

    /// <summary>Whether the tensor is a plain array of this type in host memory.</summary>
    public static bool IsArrayOf(this Tensor tensor, ScalarType type) => IsArrayOf(tensor.Handle, type);

    public static void* Address(this Tensor tensor) => (void*)Data(null, tensor.Handle);

    /// <summary>
    /// Whether a parameter has a gradient, and its address if it is a plain array of this type. TorchSharp's own
    /// <c>grad</c> would allocate a wrapper on every step.
    /// </summary>
    public static bool TryFindGradient(this Tensor parameter, ScalarType type, out void* address)
    {
        nint gradient = Grad(null, parameter.Handle);
        address = gradient != 0 && IsArrayOf(gradient, type) ? (void*)Data(null, gradient) : null;
        if (gradient != 0)
            Release(null, gradient);
        return gradient != 0;
    }

    /// <summary>Copies out the elements from <paramref name="start"/> on, in row-major order.</summary>
    public static void Read(this Tensor tensor, long start, Span<double> values)
    {
        if (tensor.IsArrayOf(ScalarType.Float32))
        {
            TensorPrimitives.ConvertTruncating(new ReadOnlySpan<float>((float*)tensor.Address() + start, values.Length), values);
        }
        else if (tensor.IsArrayOf(ScalarType.Float64))
        {
            new ReadOnlySpan<double>((double*)tensor.Address() + start, values.Length).CopyTo(values);
        }
        else
        {
            using var scope = torch.NewDisposeScope();
            tensor.detach().reshape(-1).narrow(0, start, values.Length).to(ScalarType.Float64, torch.CPU).contiguous().Read(0, values);
        }

        GC.KeepAlive(tensor);
    }

    /// <summary>Overwrites the elements from <paramref name="start"/> on, in row-major order.</summary>
    public static void Write(this Tensor tensor, long start, ReadOnlySpan<double> values)
    {
        if (tensor.IsArrayOf(ScalarType.Float32))
        {
            TensorPrimitives.ConvertTruncating(values, new Span<float>((float*)tensor.Address() + start, values.Length));
        }
        else if (tensor.IsArrayOf(ScalarType.Float64))
        {
            values.CopyTo(new Span<double>((double*)tensor.Address() + start, values.Length));
        }
        else
        {
            using var scope = torch.NewDisposeScope();
            var packed = tensor.detach().contiguous();
            packed.view(-1).narrow(0, start, values.Length).copy_(torch.tensor(values.ToArray(), device: torch.CPU));
            if (!tensor.is_contiguous())
                tensor.detach().copy_(packed);
        }

        GC.KeepAlive(tensor);
    }

    /// <summary>Saves or restores a tensor's elements as they are in memory.</summary>
    public static void Persist(this Tensor tensor, StateArchive archive)
    {
        using var scope = torch.NewDisposeScope();
        var packed = tensor.detach().cpu().contiguous();
        if (packed.numel() > 0)
            archive.Values(packed.bytes);
        if (archive.Restoring)
            tensor.detach().copy_(packed);
    }

    /// <summary>A new tensor's elements, for filling in.</summary>
    public static Span<T> Elements<T>(this Tensor tensor)
        where T : unmanaged => tensor.numel() == 0 ? [] : MemoryMarshal.Cast<byte, T>(tensor.bytes);

    private static bool IsArrayOf(nint handle, ScalarType type) =>
        Type(null, handle) == (sbyte)type
        && Device(null, handle) == (int)DeviceType.CPU
        && !IsSparse(null, handle)
        && IsContiguous(null, handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_grad")]
    private static extern nint Grad([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_data")]
    private static extern nint Data([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_dispose")]
    private static extern void Release([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_type")]
    private static extern sbyte Type([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_device_type")]
    private static extern int Device([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_is_sparse")]
    private static extern bool IsSparse([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_is_contiguous")]
    private static extern bool IsContiguous([UnsafeAccessorType(NativeMethods)] object? type, nint handle);
}
