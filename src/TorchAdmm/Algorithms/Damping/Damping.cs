using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>Writes part of the direction in which a rule has just stepped.</summary>
internal delegate void DirectionReader<T>(int start, Span<T> direction);

/// <summary>A <see cref="Damper{T}"/> for each of a model's weight matrices that is wide enough to have one.</summary>
internal sealed class Damping<T>(RuleSetup setup)
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private readonly Damper<T>?[] _dampers = Damper<T>.ForEach(setup, matrix => Count(setup, matrix));
    private readonly T[] _row = new T[setup.Layout.Matrices.Max(matrix => Count(setup, matrix) > 1 ? matrix.Columns : 0)];

    [MethodImpl(Kernel.Hot)]
    public void Correct(DirectionReader<T> read, int round)
    {
        for (int index = 0; index < _dampers.Length; index++)
        {
            if (_dampers[index] is not { } damper)
                continue;

            ref readonly var segment = ref setup.Segments[index];
            var row = _row.AsSpan(0, setup.Layout.Matrices[index].Columns);

            // Another optimizer has yet to step, so there the direction itself is shortened.
            var target = setup.Options.HasOptimizer ? segment.GradientAs<T>() : segment.WeightsAs<T>();
            T rate = setup.Options.HasOptimizer ? -T.One : T.CreateTruncating(segment.LearningRate);
            for (int start = 0; start < segment.Length; start += row.Length)
            {
                read(segment.Offset + start, row);
                damper.Correct(row, target.Slice(start, row.Length), rate, round);
            }

            damper.Learn(round);
        }
    }

    public void Persist(StateArchive archive)
    {
        foreach (var damper in _dampers)
            damper?.Persist(archive);
    }

    private static int Count(RuleSetup setup, MatrixShape matrix) =>
        matrix.IsVector ? 0 : Math.Min(setup.Options.DampedDirections, matrix.Columns / 2);
}
