namespace TorchAdmm.Tables;

/// <summary>
/// Learns a table's schema under privacy. The columns' names count as public. Their kinds, categories and scales, and the classes, come
/// from noisy counts alone, so every site arrives at the same schema.
/// </summary>
/// <param name="table">It must have been surveyed.</param>
/// <param name="columns">The names and places of the features and then of the label, in the order that the sites have agreed.</param>
/// <param name="request">What the user wants.</param>
/// <param name="counts">Pays, and gathers the sites' counts.</param>
internal sealed class PrivateSchema(Table table, (string Name, int Place)[] columns, DataRequest request, NoisyCounts counts)
{
    /// <summary>Every pixel is a byte, which is all that need be known to scale it.</summary>
    private static readonly Moments OfPixels = new(Count: 1, Mean: 64, Squares: 80 * 80);

    private readonly HashSet<int> _categorical = [.. request.Categorical.Select(name => table.Find(name, "to read as categories"))];

    public TableSchema Learn()
    {
        var (name, place) = columns[^1];
        var label = PrivateLabel.Learn(Rows(), name, place, _categorical.Contains(place), request, counts);
        if (table.Image is not null)
            return new(
                [.. columns[..^1].Select(column => Scaled(new(column.Name, column.Place), OfPixels, isFeature: true))],
                Scale([label])[0],
                table.Image
            );

        var features = LearnFeatures();
        if (features.Where(column => !column.IsUsable).Select(column => column.Name).ToList() is [_, ..] unusable)
            request.Note(
                $"warning: Under privacy no value of {Difference.Quoted(unusable)} is common enough to be named, so that is left out. {Advice}"
            );
        var schemas = Scale([.. features.Where(column => column.IsUsable), label]);
        return schemas.Length > 1
            ? new(schemas[..^1], schemas[^1])
            : throw new InvalidDataException($"No column of {table.Name} is left to learn from. {Advice}");
    }

    public static string Advice => "To describe the columns at no cost to the budget, give --schema a table of public or made-up rows.";

    private NoisyColumn[] LearnFeatures()
    {
        var features = columns[..^1];
        Tally[] exact = [.. features.Select(_ => NoisyColumn.NewTally())];
        foreach (var row in Rows())
        {
            foreach (var ((_, place), tally) in features.Zip(exact))
                NoisyColumn.Count(row, place, _categorical.Contains(place), tally);
        }

        var sites = counts.Release("the columns' kinds, sizes and categories", PrivateScaling.ShareForSizes, exact, hasTexts: true);
        var pooled = NoisyTallies.Pool(sites);
        for (int index = 0; index < features.Length; index++)
            NoisyColumn.WarnOfOtherUnits(features[index].Name, index, sites, request.Note);
        return
        [
            .. features.Zip(pooled.Columns, (column, tally) =>
                NoisyColumn.Read(column.Name, column.Place, _categorical.Contains(column.Place), tally, pooled.Deviation)
            ),
        ];
    }

    private ColumnSchema[] Scale(NoisyColumn[] all)
    {
        var numeric = Array.FindAll(all, column => column.Categories is null);
        var values = Rows()
            .Select(row => Array.ConvertAll(numeric, column => column.IsDate ? row.Date(column.Place) : row.Number(column.Place)));
        var moments = numeric.Zip(PrivateScaling.Narrow(counts, [.. numeric.Select(column => column.Range)], values)).ToDictionary();
        return [.. all.Select(column => Scaled(column, moments.GetValueOrDefault(column), isFeature: column != all[^1]))];
    }

    // A scale from noisy counts can be far off, so even a linear model gets a limit.
    private ColumnSchema Scaled(NoisyColumn column, Moments moments, bool isFeature)
    {
        var summary = new ColumnSummary { Numbers = moments, Categories = column.Categories?.ToHashSet() };
        bool hasLimit = isFeature && request.Standardise && column is { Categories: null, IsDate: false } && table.Image is null;
        return summary.ToSchema(column.Name, request.Standardise ? moments : null, tamesTails: false) with
        {
            IsDate = column.IsDate,
            Limit = hasLimit ? Moments.Reach + 1 : null,
            DateOrder = column.IsDate ? table.OrderOf(column.Place) : null,
        };
    }

    /// <summary>Where processes deal out one table, each counts only its share of the rows, or every row would be paid for several times.</summary>
    private IEnumerable<IRowCursor> Rows()
    {
        using var cursor = table.Open();
        for (int row = 0; cursor.Next(); row++)
        {
            if (request.HasOwnTable || request.OnlyRank is null || row % request.Agents == request.OnlyRank)
                yield return cursor;
        }
    }
}
