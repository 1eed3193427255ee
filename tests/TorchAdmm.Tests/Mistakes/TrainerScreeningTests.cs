using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.Tests;

/// <summary>ML.NET's sites get the checks that the tool's do.</summary>
public sealed class TrainerScreeningTests
{
    private readonly MLContext _context = new(seed: 1);
    private readonly Heard _heard = new();

    [Theory]
    [InlineData("units", "typically of size 14,000, against 14")]
    [InlineData("-999", "is -999 in 10% of the rows")]
    [InlineData("swapped", "mixed up")]
    public void A_mistake_is_refused_by_name_in_a_column_of_sites_and_in_separate_views(string mistake, string finding)
    {
        Clinic[] clinics = [new(0), new(1) { Mistake = mistake }, new(2)];

        var byColumn = Assert.Throws<ArgumentException>(() => Trainer(nameof(Patient.Site)).Fit(View(clinics)));
        var byViews = Assert.Throws<ArgumentException>(() => Trainer(siteColumn: null).Fit([.. clinics.Select(clinic => View(clinic))]));

        Assert.StartsWith("At site 'clinic 1',", byColumn.Message, StringComparison.Ordinal);
        Assert.Contains(finding, byColumn.Message, StringComparison.Ordinal);
        Assert.StartsWith("At agent 1,", byViews.Message, StringComparison.Ordinal);
        Assert.Contains(finding, byViews.Message, StringComparison.Ordinal);
    }

    [Fact]
    public void An_accepted_difference_trains_and_is_named_at_the_end()
    {
        Trainer(nameof(Patient.Site), "Label").Fit(View(new(0), new(1) { Mistake = "swapped" }, new(2)));

        Assert.StartsWith("The rows of site 'clinic 1' teach the opposite", Assert.Single(_heard.Warnings), StringComparison.Ordinal);
    }

    [Fact]
    public void Sites_with_other_patients_pass_in_silence()
    {
        Trainer(nameof(Patient.Site)).Fit(View(new(0), new(1) { Shift = 2 }, new(2) { Shift = -1 }));

        Assert.Empty(_heard.Warnings);
    }

    private AdmmTrainer Trainer(string? siteColumn, params string[] accepted) =>
        _context.BinaryClassification.Trainers.CompressedAdmm(
            new AdmmTrainerOptions
            {
                SiteColumnName = siteColumn,
                AcceptedDifferences = accepted,
                Training = new() { Rounds = 200, Logger = _heard },
            }
        );

    private IDataView View(params Clinic[] clinics) =>
        _context.Data.LoadFromEnumerable(
            from clinic in clinics
            from patient in clinic.Patients()
            select new Patient([.. patient.Features.Select(value => (float)value)], patient.Label == "malignant", $"clinic {clinic.Seed}")
        );

    private sealed record Patient([property: VectorType(6)] float[] Features, bool Label, string Site);
}
