using ScottPlot;
using SkiaSharp;

namespace TorchAdmm.Plotting;

/// <summary>The look that all charts share.</summary>
internal static class Style
{
    /// <summary>Okabe and Ito's colours, then four of Paul Tol's, all told apart under the common kinds of colour blindness.</summary>
    private static readonly Color[] Palette = Color.FromHex([
        "#0072B2",
        "#D55E00",
        "#009E73",
        "#CC79A7",
        "#E69F00",
        "#56B4E9",
        "#000000",
        "#F0E442",
        "#332288",
        "#999999",
        "#882255",
        "#DDDDDD",
    ]);

    private static readonly LinePattern[] Patterns = [LinePattern.Solid, LinePattern.DenselyDashed, LinePattern.Dotted];

    private static readonly string? Font = new[]
    {
        "Segoe UI",
        "Helvetica Neue",
        "Open Sans",
        "Noto Sans",
        "Liberation Sans",
        "DejaVu Sans",
    }
        .Intersect(SKFontManager.Default.FontFamilies)
        .FirstOrDefault();

    /// <summary>Without any font, Skia falls back on a typeface that has only the empty glyph.</summary>
    public static bool HasFont => SKTypeface.Default.GlyphCount > 1;

    public static Color Colour(int index) => Palette[index % Palette.Length];

    /// <summary>The first seven colours are dark enough for a line. After them, the pattern changes.</summary>
    public static (Color Colour, LinePattern Pattern) Line(int index) => (Palette[index % 7], Patterns[index / 7 % Patterns.Length]);

    /// <summary>Users' text, short enough for a legend and without characters that XML forbids.</summary>
    public static string Printable(string text, int length = 32) =>
        string.Concat(text.EnumerateRunes().Take(length).Select(rune => System.Text.Rune.IsControl(rune) ? " " : rune.ToString()))
        + (text.Length > length ? "…" : "");

    public static void Apply(Plot plot)
    {
        if (Font is not null)
            plot.Font.Set(Font);
        plot.Grid.MajorLineColor = Color.FromHex("#E8E8E8");
        plot.Legend.OutlineWidth = 0;
        plot.Legend.ShadowColor = Colors.Transparent;
        plot.Axes.Right.MinimumSize = 24;
        foreach (var axis in plot.Axes.GetAxes())
        {
            axis.Label.Bold = false;
            axis.Label.FontSize = 14;
        }
    }
}
