using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// Damps an agent's local steps along the directions in which the shared weights have lately moved most, as far as
/// that was swinging and not progress. The agent's own steps would show mainly its own noise and its own data, and damping that does harm.
/// </summary>
internal sealed class StepDamping<T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    /// <summary>The weight of the past in the running average of the movement.</summary>
    public const double Memory = 0.9;

    private readonly Segment[] _segments;
    private readonly Damper<T>?[] _dampers;
    private readonly Steadiness<T>[] _steadiness;
    private readonly double[] _leastKept;
    private readonly AlignedVector<T>? _movement;

    public StepDamping(RuleSetup setup)
    {
        _segments = setup.Segments;
        _dampers = Damper<T>.ForEach(setup, matrix => Count(setup.Options.DampedDirections, matrix));
        _steadiness =
        [
            .. setup.Layout.Matrices.Select(matrix => new Steadiness<T>(matrix.Rows, Count(setup.Options.DampedDirections, matrix))),
        ];
        _leastKept = new double[setup.Options.DampedDirections];
        _movement = Array.Exists(_dampers, damper => damper is not null) ? new(setup.Layout.Length) : null;
    }

    /// <summary>Where the running average is, if there is one.</summary>
    public unsafe T* Movement => _movement is null ? null : _movement.Pointer;

    public static int Count(int directions, MatrixShape matrix) =>
        matrix.IsVector ? 0 : Math.Min(directions, Math.Min(matrix.Columns / 2, 2 * matrix.Rows));

    public bool Damps(int segment) => _dampers[segment] is not null;

    public void Shorten(int segment, Span<T> steps) => _dampers[segment]?.Shorten(steps);

    /// <summary>Takes in how far a stretch of the shared weights has moved in this exchange.</summary>
    public void Follow(int start, ReadOnlySpan<T> change) => _movement?.Span.Slice(start, change.Length).Approach(Memory, change);

    public void Learn(int exchange)
    {
        for (int index = 0; index < _dampers.Length && exchange % Damper<T>.Interval == 0; index++)
        {
            if (_dampers[index] is not { } damper)
                continue;
            damper.Observe(_segments[index].Of(_movement!.Span), _steadiness[index].Latest);
            _steadiness[index].Update(_leastKept);
            damper.Learn(exchange, _leastKept);
        }
    }

    public void Persist(StateArchive archive)
    {
        if (_movement is not null)
            archive.Values(_movement.Span);
        foreach (var damper in _dampers)
            damper?.Persist(archive);
        foreach (var steadiness in _steadiness)
            steadiness.Persist(archive);
    }
}
