using System.Globalization;
using System.Text;

namespace TorchAdmm;

/// <summary>Named settings that two agents, or a run and its checkpoint, must share.</summary>
internal sealed class Description
{
    private const int DifferencesShown = 3;
    private readonly OrderedDictionary<string, string> _settings = [];

    /// <summary>The value of a setting, or null if it is absent or none.</summary>
    public string? this[string name] => _settings.GetValueOrDefault(name) is { } value and not "none" ? value : null;

    public static Description FromBytes(ReadOnlySpan<byte> bytes)
    {
        var description = new Description();
        foreach (string[] pair in Encoding.UTF8.GetString(bytes).Split('\n').Select(line => line.Split('=', 2)))
            description._settings[pair[0]] = pair[^1];
        return description;
    }

    public static string List(IEnumerable<double> values) =>
        string.Join(", ", values.Select(value => value.ToString(CultureInfo.InvariantCulture)));

    public Description Add(string name, object? value)
    {
        _settings[name] = Convert.ToString(value ?? "none", CultureInfo.InvariantCulture)!.ReplaceLineEndings(" ");
        return this;
    }

    public Description Add(Description? other)
    {
        foreach (var (name, value) in other?._settings ?? [])
            _settings[name] = value;
        return this;
    }

    /// <summary>The value of a setting, or null unless it is one number.</summary>
    public double? Number(string name) =>
        double.TryParse(this[name], NumberStyles.Float, CultureInfo.InvariantCulture, out double value) ? value : null;

    public byte[] ToBytes() => Encoding.UTF8.GetBytes(string.Join('\n', _settings.Select(pair => $"{pair.Key}={pair.Value}")));

    /// <summary>Says how the two differ, or returns null if they do not.</summary>
    public string? Difference(Description other, string here, string there)
    {
        string[] differences =
        [
            .. from name in _settings.Keys.Union(other._settings.Keys)
            let mine = _settings.GetValueOrDefault(name, "absent")
            let theirs = other._settings.GetValueOrDefault(name, "absent")
            where mine != theirs
            select $"{name} is {mine} {here} but {theirs} {there}",
        ];
        string more = differences.Length > DifferencesShown ? $"; and {differences.Length - DifferencesShown} more" : "";
        return differences.Length == 0 ? null : string.Join("; ", differences.Take(DifferencesShown)) + more;
    }

    /// <summary>Saves these settings, or refuses saved state that was made with others.</summary>
    public void Persist(StateArchive archive, string source) => RequireSaved(FromBytes(archive.Block(ToBytes())), source);

    public void RequireSaved(Description saved, string source)
    {
        if (Difference(saved, "now", "in the saved state") is { } difference)
            throw new InvalidDataException($"{source} belongs to another run: {difference}. Use the settings it was saved with.");
    }
}
