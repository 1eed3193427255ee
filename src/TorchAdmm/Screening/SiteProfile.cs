using System.Text.Json.Serialization;

namespace TorchAdmm;

/// <summary>What a site shows the others of its rows, so that each can be compared with the rest. It travels as JSON.</summary>
/// <param name="Name">What messages call the site, such as "agent 2".</param>
/// <param name="Label">The name of the label's column.</param>
/// <param name="Numbers">Its columns of numbers. The label is among them if it is a value.</param>
/// <param name="Categories">The common values of each of its columns that has only a few.</param>
/// <param name="Classes">Empty if the label is a value.</param>
internal sealed record SiteProfile(
    string Name,
    string Label,
    NumberProfile[] Numbers,
    Dictionary<string, string[]> Categories,
    ClassProfile[] Classes
)
{
    /// <summary>Fewer rows show nothing for sure, and a figure of theirs would tell too much about each.</summary>
    public const int FewestRows = 10;

    /// <summary>The inputs of which the classes give their means: columns of numbers, and whether a row has a common category.</summary>
    public InputProfile[] Inputs { get; init; } = [];

    /// <summary>The columns in which its user says that sites may differ.</summary>
    public IReadOnlyList<string> Accepted { get; init; } = [];

    /// <summary>Whether it goes on from a checkpoint, which no difference may strand.</summary>
    public bool Resumes { get; init; }

    [JsonIgnore]
    public string[] ClassNames => field ??= [.. Classes.Select(profile => profile.Name)];
}

internal sealed record InputProfile(string Name, double Mean, double Deviation);

/// <param name="Name">The class.</param>
/// <param name="Rows">How many of the compared rows have it.</param>
/// <param name="Offsets">For each input, how many deviations its mean on those rows is above the site's. Empty for a rare class.</param>
internal sealed record ClassProfile(string Name, int Rows, double[] Offsets);
