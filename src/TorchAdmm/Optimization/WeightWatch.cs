using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// Notices when one parameter is replaced between rounds, as by <c>load</c>. It keeps no copy: a few sums with random signs tell how
/// far the weights have moved. A change about as small as a step, such as clipping, or one that comes in every round, passes as a step.
/// </summary>
internal sealed class WeightWatch(BoundParameter bound) : IDisposable
{
    private const int Sums = 32,
        RowsAtOnce = 256;

    /// <summary>A change counts if it is so many times the recent steps, and so large a share of the weights.</summary>
    private const double StepsAllowed = 3,
        Resolution = 1e-5;

    /// <summary>What a device has worked out and nobody has read yet, with whether it was before a round.</summary>
    private readonly List<(Tensor Sums, bool IsBefore)> _unread = [];
    private readonly double[] _last = new double[Sums];
    private Tensor? _signs;
    private History _history;

    /// <summary>Whether it has ever been changed between rounds without being replaced. A device's answer comes late.</summary>
    public bool WasEdited => _history.WasEdited;

    /// <summary>Whether it has ever been edited, or has been replaced since the last exchange.</summary>
    public bool WasTouched
    {
        get
        {
            ReadDevice();
            return _history.WasEdited || _history.WasReplaced;
        }
    }

    public void BeforeRound() => Look(isBefore: true);

    public void AfterRound() => Look(isBefore: false);

    /// <summary>Whether the parameter has been replaced since the last call.</summary>
    public bool TakeNews()
    {
        ReadDevice();
        bool replaced = _history.WasReplaced;
        _history.WasReplaced = false;
        return replaced;
    }

    public bool WouldBeReplaced()
    {
        ReadDevice();
        var (history, last) = (_history, _last.ToArray());
        BeforeRound();
        bool replaced = TakeNews();
        _history = history;
        last.CopyTo(_last);
        return replaced;
    }

    public void Persist(StateArchive archive)
    {
        ReadDevice();
        if (archive.Version < 2)
        {
            _history = default;
            return;
        }

        archive.Values(_last.AsSpan());
        archive.Value(ref _history);
    }

    public void Dispose()
    {
        _signs?.Dispose();
        _unread.ForEach(entry => entry.Sums.Dispose());
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static float Sign(int row) =>
        ((ulong)row * (ulong)row * 0x9E3779B97F4A7C15 + (ulong)row * 0xD1B54A32D192ED03) >> 63 == 0 ? 1 : -1;

    [MethodImpl(Kernel.Hot)]
    private static unsafe void Add<T>(T* weights, int length, Span<double> sums)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        T* partial = stackalloc T[Sums];
        int rows = length / Sums;
        for (int first = 0; first < rows; first += RowsAtOnce)
        {
            new Span<T>(partial, Sums).Clear();
            for (int row = first; row < Math.Min(rows, first + RowsAtOnce); row++)
            {
                T sign = T.CreateTruncating(Sign(row));
                Simd.Prefetch(weights + (nint)row * Sums + 1024);
                Simd.Prefetch(weights + (nint)row * Sums + 1024 + Sums / 2);
                for (int i = 0; i < Sums; i += Vector<T>.Count)
                    (Vector.Load(partial + i) + Vector.Load(weights + (nint)row * Sums + i) * sign).Store(partial + i);
            }

            for (int i = 0; i < Sums; i++)
                sums[i] += double.CreateTruncating(partial[i]);
        }

        for (int i = rows * Sums; i < length; i++)
            sums[i % Sums] += Sign(rows) * double.CreateTruncating(weights[i]);
    }

    private unsafe void Look(bool isBefore)
    {
        if (bound.IsStaged)
        {
            _unread.Add((SumsOnDevice(), isBefore));
            return;
        }

        Span<double> sums = stackalloc double[Sums];
        if (bound.WorkingType == ScalarType.Float64)
            Add((double*)bound.Parameter.Address(), bound.Length, sums);
        else
            Add((float*)bound.Parameter.Address(), bound.Length, sums);
        Judge(sums, isBefore);
    }

    private Tensor SumsOnDevice()
    {
        using var scope = torch.NewDisposeScope();
        var weights = bound.Parameter.detach().reshape(-1).to(bound.WorkingType);
        int rows = (bound.Length + Sums - 1) / Sums;
        _signs ??= torch
            .tensor(Enumerable.Range(0, rows).Select(Sign).ToArray())
            .to(bound.WorkingType, weights.device)
            .DetachFromDisposeScope();
        return _signs.matmul(torch.nn.functional.pad(weights, [0, rows * Sums - bound.Length]).view(rows, Sums)).DetachFromDisposeScope();
    }

    private void ReadDevice()
    {
        Span<double> sums = stackalloc double[Sums];
        foreach (var (onDevice, isBefore) in _unread)
        {
            onDevice.Read(0, sums);
            onDevice.Dispose();
            Judge(sums, isBefore);
        }

        _unread.Clear();
    }

    [MethodImpl(Kernel.Hot)]
    private void Judge(ReadOnlySpan<double> sums, bool isBefore)
    {
        var (change, size) = (0.0, 0.0);
        for (int i = 0; i < Sums; i++)
            (change, size) = (change + (sums[i] - _last[i]) * (sums[i] - _last[i]), size + _last[i] * _last[i]);
        change = _history.HasLooked ? Math.Sqrt(change) : 0;
        sums.CopyTo(_last);
        _history.HasLooked = true;
        if (!isBefore)
        {
            _history.Step = Math.Max(change, 0.9 * _history.Step);
            return;
        }

        _history.ChangesInARow = change == 0 ? 0 : Math.Min(_history.ChangesInARow + 1, 3);
        bool replaced = change > StepsAllowed * _history.Step && change > Resolution * Math.Sqrt(size);
        _history.WasReplaced |= replaced;
        _history.WasEdited |= change > 0 && !replaced;
        if (_history.ChangesInARow == 3)
            _history.Step = Math.Max(_history.Step, change);
    }

    /// <summary>It is saved as it stands.</summary>
    private struct History
    {
        public double Step;
        public int ChangesInARow;
        public bool HasLooked,
            WasReplaced,
            WasEdited;
    }
}
