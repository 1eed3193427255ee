namespace TorchAdmm;

/// <summary>How many directions each weight matrix has under <see cref="SharedDirections{T}"/>, and what sending them may cost.</summary>
internal sealed class DirectionLayout(VectorLayout model, int most)
{
    /// <summary>What a number of the directions counts for against a weight when the bytes are shared out, and the most that they get.</summary>
    private const double Priority = 1.6,
        MostShareOfBytes = 0.3;

    /// <summary>For each segment. A thin matrix has few, or they would be as much to send as its weights.</summary>
    public IReadOnlyList<int> Counts { get; } =
    [.. model.Matrices.Select(matrix => matrix.Rows < 2 ? 0 : Math.Min(most, Math.Min(matrix.Columns / 2, (matrix.Rows + 1) / 2)))];

    /// <summary>The numbers that describe all the directions.</summary>
    public int Length => Enumerable.Range(0, Counts.Count).Sum(LengthOf);

    /// <summary>The part of a link's bytes that goes to the directions.</summary>
    public double ShareOfBytes => Math.Min(MostShareOfBytes, Priority * Length / (model.Length + Priority * Length));

    /// <summary>A segment's directions, and one number for the rest of its gradient.</summary>
    public int LengthOf(int segment) => Counts[segment] == 0 ? 0 : Counts[segment] * model.Matrices[segment].Columns + 1;
}
