using System.Text.RegularExpressions;

namespace TorchAdmm.Tables;

/// <summary>What a site with a table of its own keeps at home even without ε: rare categories, and columns of names or ids.</summary>
/// <param name="table">It must have been surveyed.</param>
/// <param name="request">Says whether anything leaves, and what the user has allowed to.</param>
internal sealed partial class Discretion(Table table, DataRequest request)
{
    /// <summary>A category with fewer rows at a site could point to a person.</summary>
    public const int FewestRows = SiteProfile.FewestRows;

    /// <summary>A column with no more different values, such as a drug's name, lists kinds of things and not people.</summary>
    private const int FewKinds = 10;

    /// <summary>The share of a column's different texts that must look personal for the column to.</summary>
    private const double Mostly = 0.8;

    private readonly HashSet<int> _shared =
    [
        .. request.SharedColumns.Contains(Screening.Everything)
            ? Enumerable.Range(0, table.Columns.Count)
            : request.SharedColumns.Select(name => table.Find(name, "to share")),
    ];

    public static bool IsId(Table table, int place) =>
        table.Findings(place) is { } column && (column.LooksLikeId || (column.AreAllDifferent && NameOfId().IsMatch(table.Columns[place])));

    /// <summary>Whether a column's rare categories stay here.</summary>
    public bool Guards(int place) => request.OtherSites is not null && !_shared.Contains(place);

    /// <summary>Whether none of a feature's values may leave.</summary>
    public bool Withholds(int place)
    {
        if (!Guards(place) || table.Findings(place) is not { } column)
            return false;
        string name = table.Columns[place];
        var survey = column.Survey(name);
        if (survey.IsDate)
            return false;
        if (survey.IsNumeric)
            return IsId(table, place) || (!survey.HasFractions && column.DistinctWholeNumbers > FewKinds && NameOfId().IsMatch(name));

        var texts = column.DistinctTexts;
        bool looksPersonal = texts.Count(text => PersonalText().IsMatch(text)) >= Mostly * texts.Count;
        return NameOfPerson().IsMatch(name)
            || (texts.Count > FewKinds && (looksPersonal || NameOfId().IsMatch(name) || NameOfNames().IsMatch(name)));
    }

    [GeneratedRegex(@"Id$|(?i:(^|[\W_])(id|mrn|ssn|uuid|iban)$)")]
    private static partial Regex NameOfId();

    [GeneratedRegex(@"(name|phone|address|mail)s?$", RegexOptions.IgnoreCase)]
    private static partial Regex NameOfNames();

    [GeneratedRegex(
        @"^((first|last|full|sur|given|family|user|patient|customer|client|person)[\W_]?)?name$|^(patient|person|customer|client|user|e-?mail)$",
        RegexOptions.IgnoreCase
    )]
    private static partial Regex NameOfPerson();

    /// <summary>Two or more words with capitals, an address for e-mail, or a code with several digits in a row.</summary>
    [GeneratedRegex(@"^\p{Lu}[\p{L}'.-]*,?( \p{Lu}[\p{L}'.-]*)+$|\S@\S|\d{4}")]
    private static partial Regex PersonalText();
}
