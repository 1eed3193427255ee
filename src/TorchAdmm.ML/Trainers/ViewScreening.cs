using Microsoft.Extensions.Logging;
using Microsoft.ML;

namespace TorchAdmm.ML;

/// <summary>Compares the features and labels of a trainer's sites before it trains.</summary>
internal sealed class ViewScreening : IRemedies
{
    private readonly AdmmTrainerOptions _options;
    private readonly string[] _slotNames;

    /// <summary>By the label's number. Null if the label is a value.</summary>
    private readonly string[]? _classes;

    public ViewScreening(IDataView shape, AdmmTrainerOptions options)
    {
        _options = options;
        _slotNames = ViewColumns.SlotNames(shape.Schema[options.FeatureColumnName]);
        _classes = ViewColumns.ClassNames(shape.Schema[options.LabelColumnName]);
        string[] known = [.. _slotNames, options.FeatureColumnName, options.LabelColumnName];
        if (options.AcceptedDifferences.Except(known).FirstOrDefault() is { } unknown)
            throw new ArgumentException(
                $"AcceptedDifferences has '{unknown}', which is no feature or label. Use '{options.LabelColumnName}', '{options.FeatureColumnName}' or a slot such as '{_slotNames[0]}'."
            );
    }

    /// <summary>Logs what is odd, and throws at what cannot be meant.</summary>
    /// <param name="sites">What each is called, and which rows of which data are its own.</param>
    /// <param name="resumes">Whether the run goes on from a checkpoint.</param>
    /// <param name="logger">Receives the warning.</param>
    public void Run(IReadOnlyList<SiteRows> sites, bool resumes, ILogger logger)
    {
        var largest = sites.OrderByDescending(site => site.Rows.Count).Take(Screening.MostSites).ToList();
        int[] slots = SlotsToCompare(largest.Select(site => site.Data).Distinct());
        var columns = new ComparedColumns([.. slots.Select(slot => _slotNames[slot])], [], _options.LabelColumnName);
        var accepted = _options.AcceptedDifferences;
        string[] all = accepted.Contains(_options.FeatureColumnName) ? [.. accepted, .. columns.Numbers] : [.. accepted];
        var labelsOf = largest.Select(site => site.Data).Distinct().ToDictionary(data => data, data => data.LabelValues());
        SiteProfile ProfileOf(SiteRows site)
        {
            var sample = new SiteSample(columns, largest.Count);
            foreach (int row in site.Rows)
            {
                double label = labelsOf[site.Data][row];
                sample.Add(_classes?[(int)label], () => new(Read(site.Data, row, slots), [], label));
            }

            return sample.Profile(site.Name) with
            {
                Accepted = all,
                Resumes = resumes,
            };
        }

        var verdict = Screening.OfAll(largest.ConvertAll(ProfileOf), this);
        if (verdict.Warning is { } warning)
            logger.SitesDiffer(warning);
        if (verdict.Refusal is { } refusal)
            throw new ArgumentException(refusal);
    }

    public string Mend(IReadOnlyList<Difference> differences) =>
        differences[0].Cause switch
        {
            Cause.Units or Cause.Origin => "Give every site the same units.",
            Cause.StrayValues => "Look for stray values, and correct them or leave their rows out with FilterRowsByColumn.",
            Cause.MissingCode => "If that stands for a missing value, make it NaN, which ReplaceMissingValues can fill in.",
            _ => "Give the classes the same names at every site, as with MapValue on that site's data.",
        };

    public string Accept(IEnumerable<string> columns) => $"add {Difference.Quoted(columns)} to AcceptedDifferences.";

    /// <summary>All, or of very many those that are most often filled.</summary>
    private static int[] SlotsToCompare(IEnumerable<Dataset> parts)
    {
        int[] filled = new int[parts.First().Width];
        foreach (var sparse in parts.Select(part => part.Sparse).OfType<SparseRows>())
        {
            for (int row = 0; row < sparse.Rows; row++)
            {
                foreach (int slot in sparse.ColumnsOf(row))
                    filled[slot]++;
            }
        }

        return [.. Enumerable.Range(0, filled.Length).OrderByDescending(slot => filled[slot]).Take(ComparedColumns.Most).Order()];
    }

    private static double[] Read(Dataset data, int row, int[] slots)
    {
        if (data.Sparse is { } sparse)
            return Array.ConvertAll(slots, slot =>
                sparse.ColumnsOf(row).BinarySearch(slot) is var entry and >= 0 ? sparse.ValuesOf(row)[entry] : 0
            );
        double[] values = new double[data.Width];
        data.Features.Read(row * data.Width, values);
        return Array.ConvertAll(slots, slot => values[slot]);
    }
}

/// <param name="Name">What messages call the site.</param>
/// <param name="Data">Holds its rows, and perhaps other sites' too.</param>
/// <param name="Rows">Their places there.</param>
internal sealed record SiteRows(string Name, Dataset Data, IReadOnlyList<int> Rows);
