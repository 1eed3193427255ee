using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>How to read a table.</summary>
internal sealed class FileFlags : FlagSet
{
    private readonly Option<MissingPolicy?> _missing;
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
            "Refuse rows that lack a number, drop them, or fill in the mean. [refuse, or for a stored model as in its training]",
            ("refuse", MissingPolicy.Refuse),
            ("drop", MissingPolicy.Drop),
            ("mean", MissingPolicy.Mean)
        );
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

    public MissingPolicy Missing(ParseResult given, MissingPolicy otherwise = MissingPolicy.Refuse) =>
        given.GetValue(_missing) ?? otherwise;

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
}
