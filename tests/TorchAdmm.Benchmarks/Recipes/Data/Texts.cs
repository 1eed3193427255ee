using System.Text;
using System.Text.RegularExpressions;
using Samples;

namespace TorchAdmm.Benchmarks;

/// <summary>Rows from Debian's fortunes.</summary>
internal static partial class Texts
{
    public const int Vocabulary = 2000,
        WordsOfContext = 3;

    private const int WindowsAnAgent = 8000,
        ScoredBytes = 65_536,
        PiecesInAMegabyte = 2000;

    /// <summary>Windows of bytes from 1 MB of English, of which each agent has a stretch.</summary>
    public static Func<int, int, RecipeData> English(int context) =>
        (agents, seed) =>
        {
            var text = ReadEnglish();
            Dataset Scored(byte[][] pieces) =>
                Corpus.Windows([pieces[..(PiecesInAMegabyte / 18)]], ScoredBytes / context, context, seed: 0);
            var stretches = text.Train[..PiecesInAMegabyte].Chunk(PiecesInAMegabyte / agents).Take(agents);
            return new(
                [.. stretches.Select((pieces, rank) => Corpus.Windows([pieces], WindowsAnAgent, context, 1000 * seed + rank))],
                Scored(text.Validation),
                Scored(text.Test)
            );
        };

    /// <summary>Windows of bytes in eight languages, each of which belongs to one agent, or to several that are next in rank.</summary>
    public static RecipeData EightLanguages(int agents, int seed)
    {
        var texts = Corpus.Fortunes();
        Dataset Site(int rank) =>
            Corpus.Windows([texts[rank * texts.Length / agents].Train], WindowsAnAgent, Languages.Context, 1000 * seed + rank);
        Dataset Scored(Func<Corpus, byte[][]> part) =>
            Corpus.Windows([.. texts.Select(part)], ScoredBytes / Languages.Context, Languages.Context, seed: 0);
        return new([.. Enumerable.Range(0, agents).Select(Site)], Scored(text => text.Validation), Scored(text => text.Test));
    }

    /// <summary>Three English words and the next, by their places among the commonest. Each agent has a stretch of the text.</summary>
    public static RecipeData Words(int agents, int seed)
    {
        var text = ReadEnglish();
        var commonest = WordsIn(text.Train).CountBy(word => word).OrderByDescending(count => count.Value).Take(Vocabulary - 1);
        var placeOf = commonest.Index().ToDictionary(entry => entry.Item.Key, entry => entry.Index + 1L);

        Dataset Rows(byte[][] pieces)
        {
            using var scope = torch.NewDisposeScope();
            long[] places = [.. WordsIn(pieces).Select(word => placeOf.GetValueOrDefault(word))];
            var windows = torch.tensor(places).unfold(0, WordsOfContext + 1, 1);
            return new(windows.narrow(1, 0, WordsOfContext).contiguous(), windows.select(1, WordsOfContext).contiguous());
        }

        return new([.. text.Train.Chunk(text.Train.Length / agents).Take(agents).Select(Rows)], Rows(text.Validation), Rows(text.Test));
    }

    private static Corpus ReadEnglish() => Corpus.Read("en", "/usr/share/games/fortunes");

    private static IEnumerable<string> WordsIn(byte[][] pieces) =>
        pieces.SelectMany(piece => Word().Matches(Encoding.Latin1.GetString(piece).ToLowerInvariant())).Select(match => match.Value);

    [GeneratedRegex("[a-z']+|[.,?!]")]
    private static partial Regex Word();
}
