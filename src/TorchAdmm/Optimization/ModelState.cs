using System.IO.Hashing;
using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>Everything in a model that training changes: the trainable parameters, then buffers such as BatchNorm's statistics.</summary>
internal sealed class ModelState
{
    private readonly (string Name, Tensor Tensor)[] _frozen,
        _buffers;
    private readonly Tensor[] _trained,
        _averaged,
        _counters;

    public ModelState(torch.nn.Module model)
    {
        var parameters = model.named_parameters().ToList();
        _trained = [.. parameters.Where(entry => entry.parameter.requires_grad).Select(entry => entry.parameter)];
        _frozen = [.. parameters.Where(entry => !entry.parameter.requires_grad)];
        _buffers = [.. model.named_buffers()];
        _averaged = [.. _trained, .. Buffers.Where(buffer => buffer.is_floating_point())];
        _counters = [.. Buffers.Where(buffer => !buffer.is_floating_point())];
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

    private IEnumerable<Tensor> Everything => [.. _trained, .. Buffers, .. _frozen.Select(entry => entry.Tensor)];

    public static string Shape(Tensor tensor) => $"[{string.Join(',', tensor.shape)}] {tensor.dtype}";

    public static ulong Hash(IEnumerable<Tensor> tensors)
    {
        var hash = new XxHash3();
        foreach (var tensor in tensors.Where(tensor => tensor.numel() > 0))
        {
            using var scope = torch.NewDisposeScope();
            foreach (var piece in tensor.detach().reshape(-1).split(1 << 24))
                hash.Append(piece.cpu().contiguous().bytes);
        }

        return hash.GetCurrentHashAsUInt64();
    }

    public static void Copy(IEnumerable<Tensor> from, IEnumerable<Tensor> to)
    {
        using var scope = torch.NewDisposeScope();
        foreach (var (source, target) in from.Zip(to))
            target.detach().copy_(source.detach());
    }

    public Description DescribeShapes()
    {
        var description = new Description();
        foreach (var (name, tensor) in _buffers.Concat(_frozen))
            description.Add(name, Shape(tensor));
        return description;
    }

    /// <summary>Frozen parameters are never sent, so agents must already agree on them.</summary>
    public Description DescribeFrozenValues()
    {
        var description = new Description();
        foreach (var (name, tensor) in _frozen)
            description.Add($"the hash of the frozen parameter {name}, which is never sent,", $"{Hash([tensor]):x16}");
        return description;
    }

    public void Read(int start, Span<double> values)
    {
        foreach (var (tensor, first, range) in Overlaps(start, values.Length))
            tensor.Read(first, values[range]);
    }

    public void Write(int start, ReadOnlySpan<double> values)
    {
        foreach (var (tensor, first, range) in Overlaps(start, values.Length))
            tensor.Write(first, values[range]);
    }

    public void CopyFrom(ModelState source) => Copy(source.Everything, Everything);

    /// <summary>Gives every agent the mean model, with the lowest rank's integer buffers.</summary>
    public void Average(Gathering gathering, double weight = 1)
    {
        double[] piece = new double[Math.Min(Length, Gathering.Piece)];
        for (int start = 0; start < Length; start += piece.Length)
        {
            var values = piece.AsSpan(0, Math.Min(piece.Length, Length - start));
            Read(start, values);
            gathering.Mean(values, weight, IsNarrow);
            Write(start, values);
        }

        ShareCounters(gathering);
    }

    /// <summary>As <see cref="Average"/>, by a <see cref="NearMean"/>. Returns the square of how far the parameters moved.</summary>
    public double AverageNearly(Gathering gathering)
    {
        double moved = 0;
        double[] piece = new double[Math.Min(Length, NearMean.Piece)];
        for (int start = 0; start < Length; start += piece.Length)
        {
            var values = piece.AsSpan(0, Math.Min(piece.Length, Length - start));
            Read(start, values);
            int trained = Math.Clamp(TrainedLength - start, 0, values.Length);
            double[] before = values[..trained].ToArray();

            // A buffer such as a variance must not be rounded below zero.
            new NearMean(gathering, IsNarrow).Replace(
                values,
                [.. Overlaps(start, values.Length).Select(part => new Stretch(part.Range, MayRound: part.Range.Start.Value < trained))]
            );
            moved += trained == 0 ? 0 : Math.Pow(TensorPrimitives.Distance<double>(before, values[..trained]), 2);
            Write(start, values);
        }

        ShareCounters(gathering);
        return moved;
    }

    /// <summary>Gives every agent rank 0's model. Nothing large is sent if they have it already.</summary>
    public void Align(Gathering gathering, int rank)
    {
        ulong hash = Hash([.. _trained, .. Buffers]);
        ulong[] extremes = gathering.Reduce<ulong>([hash, ~hash], Math.Max);
        if (extremes[0] != ~extremes[1])
            Average(gathering, weight: rank == 0 ? 1 : 0);
    }

    public byte[] ToBytes() => ToBytes([.. _trained, .. Buffers]);

    public void FromBytes(byte[] bytes) => FromBytes(bytes, [.. _trained, .. Buffers]);

    public void Persist(StateArchive archive)
    {
        foreach (var tensor in Everything)
            tensor.Persist(archive);
    }

    private static byte[] ToBytes(Tensor[] tensors)
    {
        using var stream = new MemoryStream();
        Array.ForEach(tensors, tensor => tensor.Persist(new(stream, restoring: false)));
        return stream.ToArray();
    }

    private static void FromBytes(byte[] bytes, Tensor[] tensors)
    {
        if (bytes.Length != tensors.Sum(tensor => tensor.numel() * tensor.element_size()))
            throw new PeerException("A peer sent a model of the wrong size.");
        using var stream = new MemoryStream(bytes);
        Array.ForEach(tensors, tensor => tensor.Persist(new(stream, restoring: true)));
    }

    private void ShareCounters(Gathering gathering)
    {
        if (_counters.Length > 0)
            FromBytes(gathering.Broadcast(() => ToBytes(_counters)), _counters);
    }

    private IEnumerable<(Tensor Tensor, long First, Range Range)> Overlaps(int start, int count)
    {
        int offset = 0;
        foreach (var tensor in _averaged)
        {
            int length = (int)tensor.numel(),
                from = Math.Max(start, offset),
                to = Math.Min(start + count, offset + length);
            if (from < to)
                yield return (tensor, from - offset, (from - start)..(to - start));
            offset += length;
        }
    }
}
