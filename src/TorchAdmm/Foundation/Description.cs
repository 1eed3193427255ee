using System.Globalization;
using System.Text;

namespace TorchAdmm;

/// <summary>The values of some <see cref="Setting"/>s, as text. A setting without a value is neither stored nor sent.</summary>
internal sealed class Description
{
    private const int DifferencesShown = 3;

    /// <summary>How older files, and the name of one compressor, say that there is no value.</summary>
    private const string None = "none";

    private readonly OrderedDictionary<string, (Setting Setting, string? Value)> _entries = [];

    /// <summary>The value of a setting, or null if it has none.</summary>
    public string? this[Setting setting] => ValueAt(setting.Key) ?? ValueAt(setting.FormerKey);

    public static Description FromBytes(ReadOnlySpan<byte> bytes)
    {
        var description = new Description();
        foreach (string line in Encoding.UTF8.GetString(bytes).Split('\n', StringSplitOptions.RemoveEmptyEntries))
        {
            string[] pair = line.Split('=', 2);
            description.Add(new(Key: pair[0], Phrase: pair[0]), pair[^1]);
        }

        return description;
    }

    public static string List(IEnumerable<double> values) =>
        string.Join(", ", values.Select(value => value.ToString(CultureInfo.InvariantCulture)));

    public Description Add(Setting setting, object? value)
    {
        string text = Convert.ToString(value ?? None, CultureInfo.InvariantCulture)!.ReplaceLineEndings(" ");
        _entries[setting.Key] = (setting, text == None ? null : text);
        return this;
    }

    public Description Add(Description? other)
    {
        foreach (var (key, entry) in other?._entries ?? [])
            _entries[key] = entry;
        return this;
    }

    /// <summary>The value of a setting, or null unless it is one number.</summary>
    public double? Number(Setting setting) =>
        double.TryParse(this[setting], NumberStyles.Float, CultureInfo.InvariantCulture, out double value) ? value : null;

    public byte[] ToBytes()
    {
        var lines = from entry in _entries.Values where entry.Value is not null select $"{entry.Setting.Key}={entry.Value}";
        return Encoding.UTF8.GetBytes(string.Join('\n', lines));
    }

    /// <summary>Says how the two differ, or returns null if they do not.</summary>
    public string? Difference(Description other, string here, string there)
    {
        var own = _entries.Values.Select(entry => entry.Setting).ToList();
        var ownKeys = own.SelectMany(setting => new[] { setting.Key, setting.FormerKey }).ToHashSet();
        var onlyThere = other._entries.Values.Select(entry => entry.Setting).Where(setting => !ownKeys.Contains(setting.Key));
        string[] differences =
        [
            .. from setting in own.Concat(onlyThere)
            where this[setting] != other[setting]
            select $"{setting.Phrase} is {this[setting] ?? None} {here} but {other[setting] ?? None} {there}",
        ];
        if (differences.Length == 0)
            return null;
        string more = differences.Length > DifferencesShown ? $"; and {differences.Length - DifferencesShown} more" : "";
        return string.Join("; ", differences.Take(DifferencesShown)) + more;
    }

    /// <summary>The hints of those among these settings in which the other differs.</summary>
    public IEnumerable<string> HintsAgainst(Description other)
    {
        var differing = _entries.Values.Select(entry => entry.Setting).Where(setting => this[setting] != other[setting]);
        return differing.Select(setting => setting.Hint).OfType<string>().Distinct();
    }

    /// <summary>Saves these settings, or refuses saved state that was made with others.</summary>
    public void Persist(StateArchive archive, string source) => RequireSaved(FromBytes(archive.Block(ToBytes())), source);

    public void RequireSaved(Description saved, string source)
    {
        if (Difference(saved, "now", "in the saved state") is { } difference)
            throw new InvalidDataException($"{source} belongs to another run: {difference}. Use the settings it was saved with.");
    }

    private string? ValueAt(string key) => _entries.GetValueOrDefault(key).Value;
}
