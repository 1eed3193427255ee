namespace TorchAdmm;

/// <summary>The columns on which sites are compared.</summary>
/// <param name="Numbers">Features that are numbers.</param>
/// <param name="Categories">Features that are categories.</param>
/// <param name="Label">The label.</param>
internal sealed record ComparedColumns(IReadOnlyList<string> Numbers, IReadOnlyList<string> Categories, string Label)
{
    /// <summary>The most features of either kind. Of a wider table, the caller chooses so many.</summary>
    public const int Most = 1000;
}

/// <summary>Some of a site's rows as they were given, drawn at random from all, and the <see cref="SiteProfile"/> that they make.</summary>
internal sealed class SiteSample
{
    /// <summary>The cells that the sites in one process keep between them.</summary>
    private const int MostCells = 2_000_000;

    /// <summary>A site keeps so many rows even if that is over its share.</summary>
    private const int FewestKept = 500;

    /// <summary>A column with more categories is likely to name places or things, in which sites differ anyway.</summary>
    private const int MostCategories = 8;

    private const int MostInputs = 256;
    private const int MostClassesWithMeans = 32;

    private readonly ComparedColumns _columns;
    private readonly List<Row> _rows = [];
    private readonly HashSet<string> _classes = [];
    private readonly int _capacity;
    private RandomStream _random = RandomStream.For(0, Purpose.Screening);
    private int _seen;

    /// <param name="columns">What its rows hold.</param>
    /// <param name="sites">How many samples this process keeps.</param>
    public SiteSample(ComparedColumns columns, int sites)
    {
        _columns = columns;
        _capacity = Math.Max(FewestKept, MostCells / sites / (columns.Numbers.Count + columns.Categories.Count + 1));
    }

    /// <summary>Counts one more row, and reads it if it is to be kept.</summary>
    /// <param name="className">Its class, or null if the label is a value.</param>
    /// <param name="read">Gives the row.</param>
    public void Add(string? className, Func<Row> read)
    {
        if (className is not null)
            _classes.Add(className);
        _seen++;
        if (_rows.Count < _capacity)
            _rows.Add(read() with { Class = className });
        else if (_random.NextBelow(_seen) is var place && place < _capacity)
            _rows[place] = read() with { Class = className };
    }

    /// <param name="name">What messages call the site.</param>
    public SiteProfile Profile(string name)
    {
        NumberProfile[] features =
        [
            .. _columns.Numbers.Select((column, i) => NumberProfile.Of(column, _rows.Select(row => row.Numbers[i]))),
        ];
        NumberProfile[] label = _classes.Count > 0 ? [] : [NumberProfile.Of(_columns.Label, _rows.Select(row => row.Value))];
        string[][] common = [.. _columns.Categories.Select((_, i) => CommonCategories(i))];
        var categories = _columns.Categories.Zip(common).Where(column => column.Second.Length > 0).ToDictionary();
        var inputs = _classes.Count > 1 ? Inputs(features, common) : [];
        return new(name, _columns.Label, [.. features, .. label], categories, Classes(inputs))
        {
            Inputs = [.. inputs.Select(input => input.Profile)],
        };
    }

    private string[] CommonCategories(int column)
    {
        var counts = _rows.Select(row => row.Categories[column]).Where(category => category != "").CountBy(category => category).ToList();
        var common = counts.Where(count => count.Value >= SiteProfile.FewestRows).Select(count => count.Key);
        return counts.Count > MostCategories ? [] : [.. common.Order(StringComparer.Ordinal)];
    }

    private List<Input> Inputs(NumberProfile[] features, string[][] common)
    {
        Input OfNumber(NumberProfile column, int index) =>
            new(new(column.Name, column.Mean, column.Deviation), row =>
                row.Numbers[index] == column.Code?.Value ? double.NaN : row.Numbers[index]
            );
        Input OfCategory(string category, int index)
        {
            double Read(Row row) => row.Categories[index] == category ? 1 : 0;
            var moments = Moments.Of(_rows.Select(Read));
            return new(new($"{_columns.Categories[index]} = {category}", moments.Mean, moments.Deviation()), Read);
        }

        // Every site takes the same stride, so that they have the same inputs.
        int stride = (features.Length + MostInputs - 1) / MostInputs;
        var numbers = features.Select(OfNumber).Where((_, index) => index % stride == 0);
        var flags = common.SelectMany((categories, index) => categories.Select(category => OfCategory(category, index)));
        return [.. numbers.Concat(flags).Where(input => input.Profile.Deviation > 0).Take(MostInputs)];
    }

    private ClassProfile[] Classes(List<Input> inputs)
    {
        var rowsOf = _rows.ToLookup(row => row.Class);
        ClassProfile Of(string name, int place)
        {
            int rows = rowsOf[name].Count();
            bool hasMeans = rows >= SiteProfile.FewestRows && place < MostClassesWithMeans;
            return new(name, rows, hasMeans ? [.. inputs.Select(input => Math.Round(rowsOf[name].Average(input.Offset), 2))] : []);
        }

        var commonestFirst = _classes.OrderByDescending(name => rowsOf[name].Count()).ThenBy(name => name, StringComparer.Ordinal);
        return [.. commonestFirst.Select(Of).OrderBy(profile => profile.Name, StringComparer.Ordinal)];
    }

    /// <param name="Numbers">NaN stands for a missing one.</param>
    /// <param name="Categories">An empty one is missing.</param>
    /// <param name="Value">The label, if that is a value.</param>
    internal sealed record Row(double[] Numbers, string[] Categories, double Value)
    {
        public string? Class { get; init; }
    }

    private sealed record Input(InputProfile Profile, Func<Row, double> Read)
    {
        /// <summary>In deviations from the mean, which a missing number counts as.</summary>
        public double Offset(Row row) =>
            (Read(row) - Profile.Mean) / Profile.Deviation is var offset && double.IsFinite(offset) ? offset : 0;
    }
}
