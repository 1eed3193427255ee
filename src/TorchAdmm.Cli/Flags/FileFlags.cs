using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>How to read a table.</summary>
internal sealed class FileFlags : FlagSet
{
    private readonly Option<MissingPolicy?> _missing;
    private readonly Option<string[]> _missingCodes;
    private readonly Option<string[]> _labelMap;
    private readonly Option<string?> _encoding;
    private readonly Option<char?> _delimiter;
    private readonly Option<char?> _decimal;
    private readonly Option<DateOrder?> _dates;
    private readonly Option<Answer?> _header;

    public FileFlags(Command command)
        : base(command)
    {
        _missing = Choice(
            "--missing",
            "Refuse rows that lack a number, drop them, or fill in the mean. [refuse; mean with --missing-code; for a stored model as in its training]",
            ("refuse", MissingPolicy.Refuse),
            ("drop", MissingPolicy.Drop),
            ("mean", MissingPolicy.Mean)
        );
        _missingCodes = List("--missing-code", "CODES", "Values that stand for a missing one: -999 for every column, or age=-999 for one.");
        _labelMap = List("--map-labels", "OLD=NEW", "Other names for this table's labels, such as B=benign,M=malignant.");
        _encoding = Text("--encoding", "NAME", "The code page of a table that is not Unicode. [windows-1252]");
        _delimiter = Choice(
            "--delimiter",
            "What separates cells. Detected by default.",
            ("comma", ','),
            ("semicolon", ';'),
            ("tab", '\t'),
            ("bar", '|')
        );
        _decimal = Choice("--decimal", "The decimal mark. Detected by default.", ("point", '.'), ("comma", ','));
        _dates = Choice(
            "--dates",
            "What 01/02/2024 means. Detected by default.",
            ("day-first", DateOrder.DayFirst),
            ("month-first", DateOrder.MonthFirst)
        );
        _header = Choice(
            "--header",
            "Whether the table has column names. Without, they are column1, column2, …",
            ("yes", Answer.Yes),
            ("no", Answer.No)
        );
    }

    /// <summary>What is to be done about missing cells, and what some cells stand for.</summary>
    public DataRequest Request(ParseResult given)
    {
        var meanings = Meanings(given);
        var usual = meanings.MissingCodes.Count > 0 ? MissingPolicy.Mean : MissingPolicy.Refuse;
        return new() { Missing = given.GetValue(_missing) ?? usual, Meanings = meanings };
    }

    /// <summary>The same for a table that a stored model is to read. What is not given is as in its training.</summary>
    public DataRequest Request(ParseResult given, ModelRecipe recipe, Table table, Action<string> note)
    {
        var request = Request(given);
        bool keepsPolicy = given.GetValue(_missing) is null && recipe.Missing != MissingPolicy.Refuse;
        var storedCodes = recipe.MissingCodes?.Where(code => code.Column is null || table.TryFind(code.Column) is not null) ?? [];
        return request with
        {
            Missing = keepsPolicy ? recipe.Missing : request.Missing,
            Meanings = request.Meanings with { MissingCodes = [.. storedCodes, .. request.Meanings.MissingCodes] },
            DataType = recipe.DataType(),
            Note = note,
        };
    }

    /// <summary>Opens a table, or the given part of an IDX folder.</summary>
    public Table Open(ParseResult given, string path, string idxPart, Action<string> note, bool asInVersion1) =>
        Directory.Exists(path)
            ? IdxFolder.Read(path, idxPart)
            : new TextTable(
                path,
                new()
                {
                    Encoding = given.GetValue(_encoding),
                    Delimiter = given.GetValue(_delimiter),
                    DecimalMark = given.GetValue(_decimal),
                    HasHeader = given.Says(_header),
                    DateOrder = given.GetValue(_dates),
                    AsInVersion1 = asInVersion1,
                },
                note
            );

    private CellMeanings Meanings(ParseResult given) =>
        MeaningSpecs.Parse(given.GetValue(_missingCodes) ?? [], given.GetValue(_labelMap) ?? []);
}
