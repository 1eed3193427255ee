using System.Text.Json;

namespace TorchAdmm.Tables;

/// <summary>What a user wants made of a table.</summary>
internal sealed record DataRequest
{
    /// <summary>The last column by default.</summary>
    public string? Label { get; init; }

    public IReadOnlyList<string> Ignored { get; init; } = [];

    public IReadOnlyList<string> Categorical { get; init; } = [];

    public MissingPolicy Missing { get; init; }

    public CellMeanings Meanings { get; init; } = new();

    /// <summary>Whether numeric labels are values and not classes. By default they are if any has a fraction.</summary>
    public bool? Regression { get; init; }

    public bool Standardise { get; init; } = true;

    /// <summary>Whether standardised numbers are kept within limits. A network's answer far outside its training rows is arbitrary.</summary>
    public bool LimitsOutliers { get; init; }

    /// <summary>0 for none.</summary>
    public double Holdout { get; init; }

    public Partitioner Partitioner { get; init; } = Partitioner.Iid;

    /// <summary>If set, rows are dealt by this column, which is no feature.</summary>
    public string? SiteColumn { get; init; }

    /// <summary>By default one for each site, or else 8.</summary>
    public int? Agents { get; init; }

    /// <summary>If set, no other agent's rows are kept.</summary>
    public int? OnlyRank { get; init; }

    public ScalarType DataType { get; init; } = ScalarType.Float32;

    public int Seed { get; init; }

    /// <summary>Whether a column that gets a limit is read on a logarithmic scale if it is long-tailed.</summary>
    public bool TakesLogarithms { get; init; }

    /// <summary>Whether training rows are weighted so that every class counts the same.</summary>
    public bool BalancesClasses { get; init; }

    /// <summary>Receives remarks that do not stop the loading.</summary>
    public Action<string> Note { get; init; } = _ => { };

    /// <summary>Whether this process's table is one agent's alone.</summary>
    public bool HasOwnTable { get; init; }

    /// <summary>Set where this process must agree with others on how to read its table: if that is its own, or under privacy.</summary>
    public IOtherSites? OtherSites { get; init; }

    /// <summary>The columns whose values may leave the site however rare they are, or <see cref="Screening.Everything"/>.</summary>
    public IReadOnlyList<string> SharedColumns { get; init; } = [];

    /// <summary>Set under privacy. Whatever the schema is learned from is then paid for.</summary>
    public PrivacyLedger? Ledger { get; init; }

    /// <summary>If set, nothing is learned from the table's own rows.</summary>
    public TableSchema? PublicSchema { get; init; }

    /// <summary>Whether the schema may lack a class that the table has.</summary>
    public bool MayLackClasses => OtherSites is not null || Ledger is not null || PublicSchema is not null;

    /// <summary>The columns in which sites may differ as they like, or <see cref="Screening.Everything"/>.</summary>
    public IReadOnlyList<string> AcceptedDifferences { get; init; } = [];

    /// <summary>Whether the run goes on from a checkpoint.</summary>
    public bool Resumes { get; init; }

    /// <summary>What the sites that started the run say of something, by rank.</summary>
    public IReadOnlyList<(int Rank, T Value)> Share<T>(string subject, T own) =>
        OtherSites is null
            ? [(0, own)]
            :
            [
                .. OtherSites
                    .Share(subject, JsonSerializer.SerializeToUtf8Bytes(own), binds: true)
                    .Select(site => (site.Key, JsonSerializer.Deserialize<T>(site.Value)!)),
            ];
}
