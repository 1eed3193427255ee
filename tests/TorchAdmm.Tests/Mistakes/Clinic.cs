using static System.FormattableString;

namespace TorchAdmm.Tests;

/// <summary>The table of one site: six measurements of different sizes, and a label that they predict. Each property is a way to differ.</summary>
/// <param name="Seed">Chooses the rows.</param>
/// <param name="HasValues">Whether the label is a number. Otherwise it is benign or malignant.</param>
internal sealed record Clinic(int Seed, bool HasValues = false)
{
    public const string Header = "size,mass,age,pulse,depth,ratio,result";

    private static readonly double[] Means = [14, 650, 55, 72, 3, 0.1];
    private static readonly double[] Deviations = [3.5, 150, 12, 9, 0.8, 0.02];
    private static readonly double[] Effects = [1.5, 1.2, -0.8, 0.6, 0.5, -0.4];

    public int Rows { get; init; } = 500;

    /// <summary>What is wrong, by the names that <see cref="Spoil"/> knows.</summary>
    public string Mistake { get; init; } = "";

    /// <summary>Its patients' first two measurements are honestly higher by so many deviations.</summary>
    public double Shift { get; init; }

    /// <summary>One table with a column that names each row's clinic by a letter.</summary>
    public static string Joined(params Clinic[] clinics) =>
        $"clinic,{Header}\n"
        + string.Concat(clinics.SelectMany((clinic, index) => clinic.Lines().Select(line => $"{(char)('a' + index)},{line}\n")));

    public string Table() => $"{Header}\n" + string.Concat(Lines().Select(line => line + "\n"));

    public IEnumerable<(double[] Features, string Label)> Patients()
    {
        var random = RandomStream.For(Seed, Purpose.Synthetic);
        for (int row = 0; row < Rows; row++)
        {
            double[] standard = [.. Means.Select((_, column) => random.NextGaussian() + (column < 2 ? Shift : 0))];
            double score = standard.Zip(Effects, (value, effect) => value * effect).Sum() + 0.3 * random.NextGaussian();
            double[] features = [.. standard.Select((value, column) => Means[column] + Deviations[column] * value)];
            string label =
                HasValues ? Invariant($"{100 + 10 * score:F2}")
                : score > 0 ? "malignant"
                : "benign";
            yield return (features, Spoil(row, features, label));
        }
    }

    private IEnumerable<string> Lines() =>
        Patients().Select(patient => string.Join(',', patient.Features.Select(value => Invariant($"{value:G6}"))) + "," + patient.Label);

    /// <summary>Changes the features in place, and returns the label.</summary>
    private string Spoil(int row, double[] features, string label)
    {
        switch (Mistake)
        {
            case "units":
                features[0] *= 1000;
                features[1] *= 1000;
                return label;
            case "tenfold":
                features[3] *= 10;
                return label;
            case "-999" when row % 10 == 0:
                features[0] = -999;
                features[2] = -999;
                return label;
            case "9999" when row % 20 == 0:
                return "9999";
            case "letters":
                return label[..1].ToUpperInvariant();
            case "swapped":
                return label == "benign" ? "malignant" : "benign";
            case "shuffled":
                return (this with { Seed = Seed + 1000 + row, Mistake = "" }).Patients().First().Label;
            default:
                return label;
        }
    }
}
