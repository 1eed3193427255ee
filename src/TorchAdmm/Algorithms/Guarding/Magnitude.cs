namespace TorchAdmm;

/// <summary>A positive number in seven bits, as the nearest power of √2. Code 0 stands for none.</summary>
internal static class Magnitude
{
    private const int CodeOfOne = 48;
    private const int Highest = 127;

    public static byte Encode(double value) => (byte)(value > 0 ? Math.Clamp(Math.Round(2 * Math.Log2(value)) + CodeOfOne, 1, Highest) : 0);

    public static double Decode(int code) => (code & Highest) == 0 ? 0 : Math.Pow(2, ((code & Highest) - CodeOfOne) / 2.0);

    /// <summary>Sums differ in their last bits between processors, and what is decided by them must not.</summary>
    public static double Rounded(double value) => Math.Pow(2, Math.Round(2 * Math.Log2(value)) / 2);

    /// <summary>A ratio of two such numbers, in no more digits than are known.</summary>
    public static string InWords(double ratio)
    {
        double unit = Math.Pow(10, Math.Floor(Math.Log10(ratio)));
        return ratio < 1e9 ? FormattableString.Invariant($"about {Math.Round(ratio / unit) * unit:N0}") : "over a billion";
    }
}
