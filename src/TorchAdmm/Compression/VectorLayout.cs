namespace TorchAdmm;

/// <summary>A flat vector seen as row-major matrices laid end to end. A parameter of one dimension is a single row.</summary>
internal sealed class VectorLayout(IReadOnlyList<MatrixShape> matrices)
{
    /// <summary>An index's code must fit one 64-bit read.</summary>
    public const int MaxLength = 250_000_000;

    public IReadOnlyList<MatrixShape> Matrices => matrices;

    public int Length { get; } = matrices.Sum(matrix => matrix.Rows * matrix.Columns);

    public static VectorLayout Flat(int length)
    {
        Require.Between(length, 1, MaxLength);
        return new([new(1, length, IsVector: true)]);
    }
}

internal readonly record struct MatrixShape(int Rows, int Columns, bool IsVector = false);
