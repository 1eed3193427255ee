namespace TorchAdmm;

/// <summary>How many directions each weight matrix has under <see cref="SharedDirections{T}"/>, and what sending them may cost.</summary>
internal sealed class DirectionLayout
{
    /// <summary>What a number of the directions counts for against a weight when the bytes are shared out, and the most that they get.</summary>
    private const double Priority = 1.6,
        MostShareOfBytes = 0.3;

    private readonly VectorLayout _model;

    /// <param name="model">The model's parameters.</param>
    /// <param name="most">The most directions that a matrix has.</param>
    public DirectionLayout(VectorLayout model, int most)
    {
        _model = model;
        Counts = [.. model.Matrices.Select(matrix => Math.Min(most, MostDirectionsOf(matrix)))];
        Length = Enumerable.Range(0, Counts.Count).Sum(LengthOf);
    }

    /// <summary>For each segment.</summary>
    public IReadOnlyList<int> Counts { get; }

    /// <summary>The numbers that describe all the directions.</summary>
    public int Length { get; }

    /// <summary>The part of a link's bytes that goes to the directions.</summary>
    public double ShareOfBytes => Math.Min(MostShareOfBytes, Priority * Length / (_model.Length + Priority * Length));

    /// <summary>A segment's directions, and one number for the rest of its gradient.</summary>
    public int LengthOf(int segment) => Counts[segment] == 0 ? 0 : Counts[segment] * _model.Matrices[segment].Columns + 1;

    /// <summary>A thin matrix has few, or they would be as much to send as its weights.</summary>
    private static int MostDirectionsOf(MatrixShape matrix) => matrix.Rows < 2 ? 0 : Math.Min(matrix.Columns / 2, (matrix.Rows + 1) / 2);
}
