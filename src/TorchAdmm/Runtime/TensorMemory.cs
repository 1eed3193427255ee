using System.Numerics.Tensors;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Direct access to the memory of tensors.</summary>
internal static unsafe class TensorMemory
{
    private const string NativeMethods = $"{TorchSharpInternals.NativeMethods}, TorchSharp";

    /// <summary>Whether the tensor is a plain array of this type in host memory.</summary>
    public static bool IsArrayOf(this Tensor tensor, ScalarType type)
    {
        TorchSharpInternals.Require();
        return IsArrayOf(tensor.Handle, type);
    }

    public static void* Address(this Tensor tensor)
    {
        TorchSharpInternals.Require();
        return (void*)Data(null, tensor.Handle);
    }

    /// <summary>
    /// Whether a parameter has a gradient, and its address if it is a plain array of this type. TorchSharp's own
    /// <c>grad</c> would allocate a wrapper on every step.
    /// </summary>
    /// <exception cref="InvalidOperationException">The gradient's shape is not the given one.</exception>
    public static bool TryFindGradient(this Tensor parameter, ScalarType type, string name, ReadOnlySpan<long> shape, out void* address)
    {
        nint gradient = Grad(null, parameter.Handle);
        address = null;
        if (gradient == 0)
            return false;

        bool fits = Dimensions(null, gradient) == shape.Length;
        for (int i = 0; fits && i < shape.Length; i++)
            fits = Size(null, gradient, i) == shape[i];
        address = fits && IsArrayOf(gradient, type) ? (void*)Data(null, gradient) : null;
        Release(null, gradient);
        return fits
            ? true
            : throw new InvalidOperationException(
                $"The gradient of {name} is not of its shape, [{string.Join(',', shape.ToArray())}]. Assign .grad a tensor of that shape."
            );
    }

    /// <summary>Tells autograd that a tensor's memory was written to, so that a graph which saved it refuses to run backward.</summary>
    public static void MarkChanged(this Tensor tensor) => MarkChanged(tensor.Handle);

    public static void MarkGradientChanged(this Tensor parameter)
    {
        nint gradient = Grad(null, parameter.Handle);
        MarkChanged(gradient);
        Release(null, gradient);
    }

    /// <summary>Copies out the elements from <paramref name="start"/> on, in row-major order.</summary>
    public static void Read(this Tensor tensor, long start, Span<double> values)
    {
        ArgumentOutOfRangeException.ThrowIfGreaterThan(start + values.Length, tensor.numel());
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
            tensor.detach().reshape(-1).narrow(0, start, values.Length).cpu().to(ScalarType.Float64).contiguous().Read(0, values);
        }

        GC.KeepAlive(tensor);
    }

    /// <summary>Overwrites the elements from <paramref name="start"/> on, in row-major order.</summary>
    public static void Write(this Tensor tensor, long start, ReadOnlySpan<double> values)
    {
        ArgumentOutOfRangeException.ThrowIfGreaterThan(start + values.Length, tensor.numel());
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
            packed.view(-1).narrow(0, start, values.Length).copy_(torch.tensor(values.ToArray(), device: torch.CPU).to(tensor.dtype));
            if (!tensor.is_contiguous())
                tensor.detach().copy_(packed);
        }

        tensor.MarkChanged();
        GC.KeepAlive(tensor);
    }

    /// <summary>Saves or restores a tensor's elements as they are in memory.</summary>
    public static void Persist(this Tensor tensor, StateArchive archive)
    {
        using var scope = torch.NewDisposeScope();
        var packed = tensor.detach().cpu().contiguous();
        foreach (var piece in packed.numel() > 0 ? packed.view(-1).split(1 << 24) : [])
            archive.Values(piece.bytes);
        if (archive.Restoring)
            tensor.detach().copy_(packed);
    }

    public static void AddTo(this Tensor tensor, System.IO.Hashing.XxHash3 hash)
    {
        using var scope = torch.NewDisposeScope();
        foreach (var piece in tensor.numel() > 0 ? tensor.detach().reshape(-1).split(1 << 24) : [])
            hash.Append(piece.cpu().contiguous().bytes);
    }

    /// <summary>A new tensor's elements, for filling in.</summary>
    public static Span<T> Elements<T>(this Tensor tensor)
        where T : unmanaged => tensor.numel() == 0 ? [] : MemoryMarshal.Cast<byte, T>(tensor.bytes);

    // Views share a version counter, so it is enough to negate an empty one.
    private static void MarkChanged(nint handle)
    {
        long size = 0;
        long stride = 1;
        nint detached = Detach(null, handle);
        nint empty = AsStrided(null, detached, (nint)(&size), 1, (nint)(&stride), 1, 0);
        if (empty != 0)
        {
            Negate(null, empty);
            Release(null, empty);
        }

        Release(null, detached);
        torch.CheckForErrors();
    }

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

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_ndimension")]
    private static extern long Dimensions([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_size")]
    private static extern long Size([UnsafeAccessorType(NativeMethods)] object? type, nint handle, long dimension);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_detach")]
    private static extern nint Detach([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_neg_")]
    private static extern void Negate([UnsafeAccessorType(NativeMethods)] object? type, nint handle);

    [UnsafeAccessor(UnsafeAccessorKind.StaticMethod, Name = "THSTensor_as_strided")]
    private static extern nint AsStrided(
        [UnsafeAccessorType(NativeMethods)] object? type,
        nint handle,
        nint sizes,
        int dimensions,
        nint strides,
        int strideCount,
        long offset
    );
}
