using static TorchSharp.torch;

namespace FineTuning;

/// <param name="Tokens">The numbers of its word pieces.</param>
/// <param name="Intent">What the customer wants, as one of 77 numbers.</param>
internal sealed record Question(int[] Tokens, int Intent);

/// <summary>
/// A batch with its tokens end to end. Only attention needs them in rows of one length, so the other layers waste no work on padding.
/// Make it inside a dispose scope.
/// </summary>
internal sealed class Questions
{
    /// <summary>Each token's place in a grid with a row for each question.</summary>
    private readonly Tensor _places;
    private readonly int _count;
    private readonly int _longest;

    public Questions(IReadOnlyList<Question> questions)
    {
        _count = questions.Count;
        _longest = questions.Max(question => question.Tokens.Length);
        Tensor ForEachToken(Func<int, int, int> value) =>
            tensor(questions.SelectMany((question, row) => question.Tokens.Select((_, position) => (long)value(row, position))).ToArray());
        Tokens = ForEachToken((row, position) => questions[row].Tokens[position]);
        Positions = ForEachToken((_, position) => position);
        _places = ForEachToken((row, position) => row * _longest + position);
        IsToken = ToGrid(ones(Tokens.size(0), 1)).squeeze(2);
        Intents = tensor(questions.Select(question => (long)question.Intent).ToArray());
    }

    public Tensor Tokens { get; }

    /// <summary>Each token's place in its question.</summary>
    public Tensor Positions { get; }

    /// <summary>The grid, with 1 for a token and 0 for padding.</summary>
    public Tensor IsToken { get; }

    public Tensor Intents { get; }

    /// <summary>From [tokens, width] to [questions, longest, width], with zeros as padding.</summary>
    public Tensor ToGrid(Tensor ofTokens) =>
        ofTokens.new_zeros([_count * _longest, ofTokens.size(1)]).index_copy(0, _places, ofTokens).view(_count, _longest, -1);

    public Tensor FromGrid(Tensor grid) => grid.reshape(_count * _longest, -1).index_select(0, _places);
}
