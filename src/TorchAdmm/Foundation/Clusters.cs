namespace TorchAdmm;

/// <summary>Finds the few that stand apart from the rest. Things that differ by degrees stay together, however far their ends are apart.</summary>
internal static class Clusters
{
    /// <summary>Sorts things, cuts the list wherever two neighbours are far apart, and returns all that are not in its longest piece.</summary>
    /// <param name="things">Of pieces that are equally long, the one with the thing that comes first here counts as the longest.</param>
    /// <param name="key">What they are sorted by.</param>
    /// <param name="areApart">Is given the lower and the higher of two neighbours.</param>
    /// <returns>Each with the member of the longest piece that is nearest to it.</returns>
    public static List<(T Outsider, T Nearest)> Outsiders<T>(IEnumerable<T> things, Func<T, double> key, Func<T, T, bool> areApart)
    {
        List<List<(int Index, T Item)>> pieces = [];
        foreach (var thing in things.Index().OrderBy(thing => key(thing.Item)))
        {
            if (pieces.Count == 0 || areApart(pieces[^1][^1].Item, thing.Item))
                pieces.Add([]);
            pieces[^1].Add(thing);
        }

        if (pieces.Count < 2)
            return [];
        var longest = pieces.MaxBy(piece => (piece.Count, -piece.Min(thing => thing.Index)))!;
        var below = pieces.TakeWhile(piece => piece != longest).SelectMany(piece => piece);
        var above = pieces.SkipWhile(piece => piece != longest).Skip(1).SelectMany(piece => piece);
        return [.. below.Select(thing => (thing.Item, longest[0].Item)), .. above.Select(thing => (thing.Item, longest[^1].Item))];
    }
}
