namespace TorchAdmm;

/// <summary>
/// Every row's gradient of one parameter, kept as the factors that it is made of. A matrix's is a sum over a row's positions t of
/// left_t ⊗ right_t, whose squared norm is Σ_s,t (left_s · left_t)(right_s · right_t). So neither the norms nor a weighted sum over the
/// rows need the gradients themselves. Its tensors belong to the caller's dispose scope.
/// </summary>
/// <param name="shape">The parameter's.</param>
internal sealed class RowGradients(long[] shape)
{
    /// <summary>The gradients are formed after all where they take no more than this times the factors' memory, since that is faster.</summary>
    private const int AffordableCopy = 2;

    private List<Factors> _factors = [];

    /// <summary>Of shape [rows, elements].</summary>
    private Tensor? _formed;

    /// <summary>Whether those are the elements of the transposed matrix.</summary>
    private bool _isTransposed;

    /// <summary>How many numbers it holds.</summary>
    public long Size => (_formed?.numel() ?? 0) + _factors.Sum(factors => factors.Left.numel() + factors.Right.numel());

    /// <param name="left">Of shape [rows, positions, the matrix's height]. Or integers [rows, positions], which stand for one-hot vectors.</param>
    /// <param name="right">Of shape [rows, positions, the matrix's width].</param>
    public void Add(Tensor left, Tensor right) => _factors.Add(new(left, right));

    /// <param name="gradients">With the rows in the first dimension.</param>
    /// <param name="areTransposed">Whether each is the transpose of the parameter, taken as a matrix.</param>
    public void Add(Tensor gradients, bool areTransposed = false)
    {
        long rows = gradients.size(0);
        if (_formed is null)
            _isTransposed = areTransposed;
        else if (areTransposed != _isTransposed)
            gradients = (areTransposed ? gradients.reshape(rows, -1, shape[0]) : gradients.reshape(rows, shape[0], -1)).transpose(1, 2);
        var flat = gradients.reshape(rows, -1);
        _formed = _formed is null ? flat : _formed + flat;
    }

    /// <summary>Call it once, after all the uses have been added.</summary>
    public Tensor SquaredNorms()
    {
        // The uses of a parameter in several places are only more positions.
        _factors = [.. _factors.GroupBy(factors => factors.IsLookUp).Select(Joined)];
        if (_formed is not null || IsWorthForming())
        {
            _factors.ForEach(factors => Add(Form(factors)));
            _factors.Clear();
            return Squares(_formed!);
        }

        if (_factors is [{ Positions: 1 } only])
            return only.IsLookUp ? Squares(only.Right) : Squares(only.Left) * Squares(only.Right);
        var squares = _factors.Select(factors => Products(factors, factors)).Aggregate((left, right) => left + right);
        if (_factors is [var first, var second])
            squares += 2 * (first.IsLookUp ? Products(second, first) : Products(first, second));
        return squares.clamp_min(0);
    }

    /// <summary>The sum of the rows' gradients, each times its weight.</summary>
    public Tensor WeightedSum(Tensor weights)
    {
        Tensor SumOf(Factors factors)
        {
            var ofRow = weights.to(factors.Right.dtype).view(-1, 1, 1);
            long width = factors.Right.size(2);
            if (factors.IsLookUp)
                return factors
                    .Right.new_zeros([shape[0], width])
                    .index_add_(0, factors.Left.flatten(), (factors.Right * ofRow).reshape(-1, width), 1);

            if (OuterProducts.Suit(factors.Left, factors.Right))
                return SumInPlace(factors, ofRow);

            // The narrower factor takes the weights.
            var (left, right) =
                factors.Left.size(2) <= width ? (factors.Left * ofRow, factors.Right) : (factors.Left, factors.Right * ofRow);
            return left.reshape(-1, shape[0]).t().mm(right.reshape(-1, width));
        }

        if (_formed is null)
            return _factors.Select(SumOf).Aggregate((left, right) => left + right);
        var sum = weights.to(_formed.dtype).matmul(_formed);
        return _isTransposed ? sum.view(-1, shape[0]).t() : sum;
    }

    /// <summary>Whether gradients of so many positions are better formed than kept as factors.</summary>
    public static bool IsWorthForming(long height, long width, long positions) =>
        positions > 1 && height * width <= Math.Max(AffordableCopy * positions * (height + width), positions * positions);

    private static unsafe Tensor SumInPlace(Factors factors, Tensor weights)
    {
        var left = factors.Left;
        var right = factors.Right.flatten(0, 1);
        var sum = right.new_empty([left.size(2), right.size(1)]);
        long[] terms = OuterProducts.Scattered.Offsets(left.shape[..2], left.stride()[..2]);
        long[] entries = OuterProducts.Scattered.Offsets(left.shape[2..], left.stride()[2..]);
        OuterProducts.Sum(
            new((float*)left.Address(), terms, entries),
            new((float*)right.Address(), (int)right.size(1), right.stride(0), right.stride(1)),
            weights.expand(-1, factors.Positions, 1).contiguous().Elements<float>(),
            (float*)sum.Address()
        );
        return sum;
    }

    private static Tensor Squares(Tensor ofRows) => ofRows.flatten(1).norm(dim: 1).square();

    private static Factors Joined(IEnumerable<Factors> uses) =>
        uses.Count() == 1
            ? uses.First()
            : new(torch.cat([.. uses.Select(use => use.Left)], 1), torch.cat([.. uses.Select(use => use.Right)], 1));

    /// <summary>For each row, the inner product of two gradients. If only one is a look-up, it is the second.</summary>
    private static Tensor Products(Factors first, Factors second)
    {
        var lefts = (first.IsLookUp, second.IsLookUp) switch
        {
            (true, true) => first.Left.unsqueeze(2).eq(second.Left.unsqueeze(1)),
            (false, true) => first.Left.gather(2, second.Left.unsqueeze(1).expand(-1, first.Positions, -1)),
            _ => first.Left.bmm(second.Left.transpose(1, 2)),
        };
        return first.Right.bmm(second.Right.transpose(1, 2)).mul_(lefts).sum([1, 2]);
    }

    private bool IsWorthForming()
    {
        long positions = _factors.Sum(factors => factors.Positions);
        long width = _factors[0].Right.size(2);
        bool areLookUps = _factors.TrueForAll(factors => factors.IsLookUp);
        return areLookUps ? shape[0] <= AffordableCopy * positions : IsWorthForming(shape[0], width, positions);
    }

    private Tensor Form(Factors factors)
    {
        var (left, right) = factors;
        return factors.IsLookUp
            ? right.new_zeros([right.size(0), shape[0], right.size(2)]).scatter_add_(1, left.unsqueeze(2).expand_as(right), right)
            : left.transpose(1, 2).bmm(right);
    }

    private sealed record Factors(Tensor Left, Tensor Right)
    {
        public bool IsLookUp => !Left.is_floating_point();

        public long Positions => Right.size(1);
    }
}
