namespace TorchAdmm;

/// <summary>Sets rows aside so that each stratum, such as a class, has its share of them.</summary>
internal static class Stratified
{
    /// <summary>Both parts keep their order. The last row of a stratum is never set aside.</summary>
    /// <param name="strata">One number a row.</param>
    /// <param name="held">How many to set aside. The strata's own needs may make it a few more or fewer.</param>
    /// <param name="random">Picks the rows.</param>
    /// <param name="ofEveryStratum">Whether a stratum gives a row even if its share is less, so that it can be scored.</param>
    public static (int[] Kept, int[] Held) Split(IReadOnlyList<int> strata, int held, RandomStream random, bool ofEveryStratum)
    {
        bool[] isHeld = new bool[strata.Count];
        var seen = 0L;
        var taken = 0;
        var shuffledStrata = random.Permutation(strata.Count).GroupBy(row => strata[row]).Select(rows => rows.ToArray());
        foreach (int[] rows in shuffledStrata.OrderBy(rows => rows.Length))
        {
            // The commonest strata come last, and make up for the rounding of the rare ones.
            seen += rows.Length;
            int count = Math.Min(
                rows.Length - 1,
                Math.Max(ofEveryStratum ? 1 : 0, (int)Math.Round((double)seen * held / strata.Count) - taken)
            );
            Array.ForEach(rows[..count], row => isHeld[row] = true);
            taken += count;
        }

        var byPart = Enumerable.Range(0, strata.Count).ToLookup(row => isHeld[row]);
        return ([.. byPart[false]], [.. byPart[true]]);
    }
}
