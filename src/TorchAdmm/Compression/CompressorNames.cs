using System.Globalization;

namespace TorchAdmm;

/// <summary>Reads the names under which checkpoints store compressors.</summary>
internal static class CompressorNames
{
    /// <summary>The compressor of ours that has this name, if there is one.</summary>
    public static Compressor? Find(string? name)
    {
        string[] words = (name ?? "none").Split(':', ' ');
        if (words is not [var kind, var size, ..] || !double.TryParse(size.TrimEnd('%'), CultureInfo.InvariantCulture, out double number))
            return Array.Find([Compressor.None, Compressor.Sign], compressor => compressor.Name == (name ?? "none"));

        var values = words is [_, _, "in", var bits, _] && int.TryParse(bits, out int count) ? (ValuePrecision)count : ValuePrecision.Exact;
        return (kind, IsShare: size.EndsWith('%')) switch
        {
            ("top", true) => Compressor.TopK(number / 100, values),
            ("top", false) => Compressor.TopK((int)number, values),
            ("rand", true) => Compressor.RandK(number / 100, values),
            ("rand", false) => Compressor.RandK((int)number, values),
            ("quantize", _) => Compressor.Quantize((int)number),
            ("lowrank", _) => Compressor.LowRank((int)number),
            _ => null,
        };
    }
}
