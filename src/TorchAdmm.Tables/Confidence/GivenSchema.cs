using System.Security.Cryptography;

namespace TorchAdmm.Tables;

/// <summary>Loads a table whose own rows must have no say in how they are encoded: under privacy, or with a public schema.</summary>
internal static class GivenSchema
{
    /// <summary>The schema that a table of public rows gives. Its label decides whether there are classes.</summary>
    public static TableSchema Of(Table publicRows, DataRequest request)
    {
        // It need not have the columns that are left out anyway.
        var alone = request with
        {
            OtherSites = null,
            Meanings = new(),
            Missing = MissingPolicy.Mean,
            Ignored = [.. request.Ignored.Where(name => publicRows.TryFind(name) is not null)],
            SiteColumn = request.SiteColumn is { } site && publicRows.TryFind(site) is not null ? site : null,
        };
        var plan = ColumnPlan.Make(publicRows, alone);
        var rows = RowKinds.Read(plan.Read(publicRows, alone.Missing), publicRows, sitePlace: null, note: _ => { });
        return new SchemaLearner(publicRows, plan, alone, [.. Enumerable.Range(0, rows.Count)]).Schema;
    }

    public static PreparedData Load(Table table, Table? testTable, DataRequest request)
    {
        var schema = request.PublicSchema ?? LearnPrivately(table, request);

        // Cells that cannot be used have been refused by now. Noise may still have taken a column for another kind.
        bool mayMisread = request.PublicSchema is null && request.Missing == MissingPolicy.Refuse;
        var reading = mayMisread ? request with { Missing = MissingPolicy.Mean } : request;
        var binding = reading with { Note = request.PublicSchema is null ? Ignore : request.Note };
        var (features, label) = RowEncoder.Bind(schema, table, withLabel: true, binding);
        int? site = request.SiteColumn is null ? null : table.Find(request.SiteColumn, "to deal the rows by");
        RowReader Open() => new(table, features, label, reading.Missing);

        var rows = RowKinds.Read(Open(), table, site, request.Note);
        var labels = KnownLabels.Read(Open(), table, schema, request);
        var (train, test) = HoldOut(rows, request);
        return PreparedData.Fill(Open, rows, (labels.Among(train), labels.Among(test)), labels, testTable, schema, reading);
    }

    private static void Ignore(string note) { }

    private static TableSchema LearnPrivately(Table table, DataRequest request)
    {
        // This looks at the exact cells, to refuse faulty ones before anything is spent. Nothing of it leaves.
        ColumnPlan.Make(table, request with { OtherSites = null });

        int[] payers = request.OnlyRank is { } rank
            ? [rank]
            : [.. Enumerable.Range(0, request.Agents ?? CountSites(table, request.SiteColumn!))];
        request.Ledger!.Options.Validate(request.OnlyRank is null ? payers.Length : request.Agents);
        var counts = new NoisyCounts(request.Ledger, payers, (subject, own) =>
            [.. request.Share($"Noisy counts for {subject}", own).Select(site => site.Value)]
        );
        return new PrivateSchema(table, ColumnPlan.AgreeOnNames(table, request), request, counts).Learn();
    }

    private static int CountSites(Table table, string column)
    {
        int place = table.Find(column, "to deal the rows by");
        HashSet<string> sites = [];
        using var cursor = table.Open();
        while (cursor.Next())
            sites.Add(cursor.Text(place));
        return sites.Count;
    }

    /// <summary>
    /// Where an agent's rows are a real site's, each is held out by a secret coin of its own. With exact shares, one row more would move
    /// others between training and testing.
    /// </summary>
    private static (int[] Train, int[] Test) HoldOut(RowKinds rows, DataRequest request)
    {
        bool areRealSites = request.HasOwnTable || (request.OnlyRank is null && (request.Agents == 1 || request.SiteColumn is not null));
        if (request.Ledger is not { } ledger || !areRealSites)
            return rows.HoldOut(request.Holdout, request.Seed, asInVersion1: false);
        double CoinOf(int row) =>
            BitConverter.ToUInt32(HMACSHA256.HashData(ledger.Secret, BitConverter.GetBytes(row))) / (1.0 + uint.MaxValue);
        var isHeld = Enumerable.Range(0, rows.Count).ToLookup(row => CoinOf(row) < request.Holdout);
        return ([.. isHeld[false]], [.. isHeld[true]]);
    }
}
