using System.IO.Hashing;

namespace TorchAdmm;

/// <summary>Fills in the piece of a long vector that begins at a given place.</summary>
internal delegate void PieceReader(int start, Span<double> piece);

/// <summary>As much of one tensor as lies in a piece of the flat vector.</summary>
/// <param name="Tensor">The tensor.</param>
/// <param name="Index">Its place among those of the flat vector.</param>
/// <param name="First">Where in it the part begins.</param>
/// <param name="Range">Where the part lies in the piece.</param>
internal readonly record struct TensorPart(Tensor Tensor, int Index, int First, Range Range);

/// <summary>
/// A model's tensors by their part in training. Agents share the trainable parameters and the buffers, such as BatchNorm's statistics.
/// Frozen parameters and personal tensors stay where they are.
/// </summary>
internal sealed class ModelState
{
    private readonly (string Name, Tensor Tensor)[] _frozen;
    private readonly (string Name, Tensor Tensor)[] _buffers;
    private readonly (string Name, Tensor Tensor)[] _personal;
    private readonly Tensor[] _trained;
    private readonly Tensor[] _averaged;

    public ModelState(torch.nn.Module model, Func<string, bool>? isPersonal = null)
    {
        isPersonal ??= _ => false;
        var parameters = model
            .named_parameters()
            .Select(entry => (entry.name, tensor: (Tensor)entry.parameter))
            .ToLookup(entry => isPersonal(entry.name));
        var buffers = model.named_buffers().ToLookup(entry => isPersonal(entry.name));
        _trained = [.. parameters[false].Where(entry => entry.tensor.requires_grad).Select(entry => entry.tensor)];
        _frozen = [.. parameters[false].Where(entry => !entry.tensor.requires_grad)];
        _buffers = [.. buffers[false]];
        _personal = [.. parameters[true], .. buffers[true]];
        _averaged = [.. _trained, .. Buffers.Where(buffer => buffer.is_floating_point())];
        Counters = [.. Buffers.Where(buffer => !buffer.is_floating_point())];
        TrainedLength = (int)_trained.Sum(tensor => tensor.numel());
        Length = checked((int)_averaged.Sum(tensor => tensor.numel()));
        IsNarrow = Array.TrueForAll(_averaged, tensor => tensor.dtype != ScalarType.Float64);
    }

    /// <summary>The length of the flat vector: the trainable parameters, then the floating-point buffers.</summary>
    public int Length { get; }

    public int TrainedLength { get; }

    /// <summary>Whether floats hold the flat vector exactly.</summary>
    public bool IsNarrow { get; }

    public IReadOnlyList<Tensor> Trained => _trained;

    public IEnumerable<Tensor> Buffers => _buffers.Select(entry => entry.Tensor);

    /// <summary>The buffers that hold integers.</summary>
    public IReadOnlyList<Tensor> Counters { get; }

    public IEnumerable<Tensor> Frozen => _frozen.Select(entry => entry.Tensor);

    public IEnumerable<Tensor> Personal => _personal.Select(entry => entry.Tensor);

    /// <summary>What an averaging overwrites.</summary>
    public IReadOnlyList<Tensor> Changing => [.. _trained, .. Buffers];

    private IEnumerable<Tensor> Everything => [.. Changing, .. Frozen, .. Personal];

    public static string Shape(Tensor tensor) => $"[{string.Join(',', tensor.shape)}] {tensor.dtype}";

    public static ulong Hash(IEnumerable<Tensor> tensors)
    {
        var hash = new XxHash3();
        foreach (var tensor in tensors)
            tensor.AddTo(hash);
        return hash.GetCurrentHashAsUInt64();
    }

    public static void Copy(IEnumerable<Tensor> from, IEnumerable<Tensor> to)
    {
        using var scope = torch.NewDisposeScope();
        foreach (var (source, target) in from.Zip(to))
            target.detach().copy_(source.detach());
    }

    /// <summary>Copies in the host's memory, which the caller disposes.</summary>
    public static Tensor[] CopiesOf(IEnumerable<Tensor> tensors)
    {
        using var scope = torch.NewDisposeScope();
        return [.. tensors.Select(tensor => tensor.detach().to(torch.CPU, copy: true).DetachFromDisposeScope())];
    }

    public static byte[] ToBytes(IReadOnlyList<Tensor> tensors)
    {
        using var stream = new MemoryStream();
        foreach (var tensor in tensors)
            tensor.Persist(new(stream, restoring: false));
        return stream.ToArray();
    }

    public static void FromBytes(byte[] bytes, IReadOnlyList<Tensor> tensors)
    {
        if (bytes.Length != tensors.Sum(tensor => tensor.numel() * tensor.element_size()))
            throw new PeerException("A peer sent a model of the wrong size.");
        using var stream = new MemoryStream(bytes);
        foreach (var tensor in tensors)
            tensor.Persist(new(stream, restoring: true));
    }

    public Description DescribeShapes()
    {
        var description = new Description();
        foreach (var (name, tensor) in _buffers.Concat(_frozen))
            description.Add(new($"shape.{name}", name), Shape(tensor));
        return description;
    }

    /// <summary>These may differ from agent to agent, but not from those of the agent's own checkpoint.</summary>
    public Description DescribePersonalShapes()
    {
        var description = new Description();
        foreach (var (name, tensor) in _personal)
            description.Add(new($"personal.{name}", $"the personal {name}"), Shape(tensor));
        return description;
    }

    /// <summary>Frozen parameters are never sent, so agents must already agree on them.</summary>
    public Description DescribeFrozenValues()
    {
        var description = new Description();
        foreach (var (name, tensor) in _frozen)
        {
            var setting = new Setting($"frozen.{name}", $"the hash of the frozen parameter {name}, which is never sent,");
            description.Add(setting, $"{Hash([tensor]):x16}");
        }

        return description;
    }

    public void Read(int start, Span<double> values)
    {
        foreach (var (tensor, _, first, range) in Overlaps(start, values.Length))
            tensor.Read(first, values[range]);
    }

    public void Write(int start, ReadOnlySpan<double> values)
    {
        foreach (var (tensor, _, first, range) in Overlaps(start, values.Length))
            tensor.Write(first, values[range]);
    }

    /// <summary>Hands over a stretch of the flat vector a piece at a time, and writes each back.</summary>
    public void Rewrite(int from, int to, int size, PieceReader replace)
    {
        double[] piece = new double[Math.Min(to - from, size)];
        for (int start = from; start < to; start += piece.Length)
        {
            var values = piece.AsSpan(0, Math.Min(piece.Length, to - start));
            Read(start, values);
            replace(start, values);
            Write(start, values);
        }
    }

    /// <summary>As <see cref="Read"/>, for the trainable parameters' gradients.</summary>
    public void ReadGradient(int start, Span<double> values)
    {
        using var scope = torch.NewDisposeScope();
        values.Clear();
        foreach (var (tensor, _, first, range) in Overlaps(start, values.Length))
        {
            if (tensor.grad is { } gradient)
                (gradient.is_sparse ? gradient.to_dense() : gradient).Read(first, values[range]);
        }
    }

    public void CopyFrom(ModelState source) => Copy(source.Everything, Everything);

    public void Persist(StateArchive archive)
    {
        foreach (var tensor in Everything)
            tensor.Persist(archive);
    }

    public IEnumerable<TensorPart> Overlaps(int start, int count)
    {
        int offset = 0;
        foreach (var (index, tensor) in _averaged.Index())
        {
            int length = (int)tensor.numel();
            int from = Math.Max(start, offset);
            int to = Math.Min(start + count, offset + length);
            if (from < to)
                yield return new(tensor, index, from - offset, (from - start)..(to - start));
            offset += length;
        }
    }
}
