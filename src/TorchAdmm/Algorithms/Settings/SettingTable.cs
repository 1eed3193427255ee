using System.Collections;
using System.Globalization;

namespace TorchAdmm;

/// <summary>Who must have the same value of a setting.</summary>
[Flags]
internal enum Use
{
    /// <summary>Agents compare it when they meet.</summary>
    Compared = 1,

    /// <summary>A checkpoint holds it, and is refused if it differs.</summary>
    Saved = 2,
    Both = Compared | Saved,
}

/// <summary>A setting's value in a checkpoint.</summary>
/// <param name="Text">Null if it had none.</param>
internal readonly record struct SavedValue(string? Text)
{
    public double? Number => double.TryParse(Text, NumberStyles.Float, CultureInfo.InvariantCulture, out double value) ? value : null;
}

/// <summary>Fills in a setting from a checkpoint if the user left it open, so that a change of the defaults strands no checkpoint.</summary>
internal delegate AdmmOptions Reopen(AdmmOptions given, SavedValue saved);

/// <summary>Declares settings, one a line: the name, the uses, how to read the value, and for one that may be left open, how to fill it in.</summary>
/// <typeparam name="TSource">What the values are read from.</typeparam>
internal sealed class SettingTable<TSource> : IEnumerable<Setting>
{
    private readonly List<(Setting Setting, Use Use, Func<TSource, object?> Read, Reopen? Reopen)> _lines = [];

    public void Add(Setting setting, Use use, Func<TSource, object?> read, Reopen? reopen = null) =>
        _lines.Add((setting, use, read, reopen));

    /// <summary>The values of the settings that have a use.</summary>
    public Description Describe(TSource source, Use use)
    {
        var description = new Description();
        foreach (var line in _lines.Where(line => line.Use.HasFlag(use)))
            description.Add(line.Setting, line.Read(source));
        return description;
    }

    public TOptions Reopen<TOptions>(TOptions given, Description saved)
        where TOptions : AdmmOptions
    {
        AdmmOptions options = given;
        foreach (var line in _lines)
            options = line.Reopen?.Invoke(options, new(saved[line.Setting])) ?? options;
        return (TOptions)options;
    }

    public IEnumerator<Setting> GetEnumerator() => _lines.Select(line => line.Setting).GetEnumerator();

    IEnumerator IEnumerable.GetEnumerator() => GetEnumerator();
}
