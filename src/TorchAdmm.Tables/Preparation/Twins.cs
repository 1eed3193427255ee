namespace TorchAdmm.Tables;

/// <summary>Categories that are probably one, typed in two ways.</summary>
internal static class Twins
{
    /// <summary>Those that differ only in case, in spaces, in the width of their letters, or in the punctuation around them.</summary>
    public static string[]? Alike(IEnumerable<string> categories) =>
        categories.GroupBy(Spellings.Bare).FirstOrDefault(alike => alike.Count() > 1)?.ToArray();

    /// <summary>A rare class that is one slip of the finger from a common one.</summary>
    public static string[]? Mistyped(IReadOnlyDictionary<string, long> counts) =>
        (
            from rare in counts
            where rare.Key.Length >= 4 && !rare.Key.Any(char.IsDigit)
            from common in counts
            where 10 * rare.Value <= common.Value && IsOneEditApart(rare.Key, common.Key)
            select new[] { common.Key, rare.Key }
        ).FirstOrDefault();

    private static bool IsOneEditApart(ReadOnlySpan<char> left, ReadOnlySpan<char> right)
    {
        int shared = left.CommonPrefixLength(right);
        left = left[shared..];
        right = right[shared..];
        for (; !left.IsEmpty && !right.IsEmpty && left[^1] == right[^1]; right = right[..^1])
            left = left[..^1];
        return Math.Max(left.Length, right.Length) == 1 || (left is [var first, var second] && right.SequenceEqual([second, first]));
    }
}
