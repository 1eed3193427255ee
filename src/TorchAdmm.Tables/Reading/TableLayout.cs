using System.Text;

namespace TorchAdmm.Tables;

/// <summary>What a user can say about a file that cannot be told from it.</summary>
internal sealed record TableFormat
{
    public string? Encoding { get; init; }

    public char? Delimiter { get; init; }

    public char? DecimalMark { get; init; }

    public bool? HasHeader { get; init; }

    public DateOrder? DateOrder { get; init; }

    /// <summary>
    /// For a model or a checkpoint of format version 1, whose table must read as it did then: dates and odd spaces are just text, a
    /// label of whole numbers is a class, the holdout ignores classes, and rare flags are standardised like any number.
    /// </summary>
    public bool AsInVersion1 { get; init; }
}

/// <summary>Where the table is in a file, as told from its first records.</summary>
/// <param name="Delimiter">What separates the cells.</param>
/// <param name="FirstLine">Records that start before this line are the title and the header.</param>
/// <param name="Names">The columns in use.</param>
/// <param name="Places">Each one's place in a record.</param>
/// <param name="Width">Cells beyond this many must be empty.</param>
internal sealed record TableLayout(char Delimiter, int FirstLine, string[] Names, int[] Places, int Width)
{
    private const int SampleRecords = 200;
    private const int SampleCells = 200_000;

    /// <summary>The cells of a line with the empty ones at its end, if nearly all lines agree on that. Otherwise 0.</summary>
    public int UsualCells { get; private init; }

    public static TableLayout Detect(InputFile file, Encoding encoding, TableFormat format, Action<string> note)
    {
        var sample = BestSample(file, encoding, format);
        var records = sample.Records.Where(record => record.Cells is not [['s', 'e', 'p', '=', ..], ..]).ToList();
        if (records.Count == 0)
            throw sample.Failure ?? new InvalidDataException($"{file.Path} is empty. It needs a header line and at least one row.");

        records = records[FirstOfTable(records)..];
        var (line, header) = records[0];
        var rows = records.ConvertAll(record => record.Cells);
        if (format.HasHeader == false)
        {
            int[] all = [.. Enumerable.Range(0, header.Length)];
            return new(sample.Delimiter, line, [.. all.Select(place => $"column{place + 1}")], all, header.Length);
        }

        if (format.HasHeader is null && LooksLikeARow(header, rows[1..], format))
        {
            throw new InvalidDataException(
                $"{file.Path}, line {line}: expected column names but found a row like the others. Add a header line, or pass --header no; if these are the names, --header yes."
            );
        }

        int[] places = [.. Enumerable.Range(0, header.Length).Where(place => header[place].Length > 0)];
        bool IsFilled(int place) => rows.Exists(cells => cells.ElementAtOrDefault(place) is { Length: > 0 });
        foreach (int unnamed in Enumerable.Range(0, places[^1]).Except(places).Where(IsFilled))
        {
            if (unnamed > places[0])
                throw new InvalidDataException($"{file.Path}, line {line}: column {unnamed + 1} has no name. Give it one.");
            note($"{file.Path}: column {unnamed + 1} has no name, so it is taken for row numbers and left out.");
        }

        string[] names = [.. places.Select(place => Tidied(header[place]))];
        if (names.CountBy(name => name).FirstOrDefault(name => name.Value > 1).Key is { } repeated)
            throw new InvalidDataException($"{file.Path}, line {line}: two columns are named '{repeated}'. Rename one.");
        bool areEven = rows.Count(cells => cells.Length == header.Length) >= 0.8 * rows.Count;
        return new(sample.Delimiter, line + 1, names, places, places[^1] + 1) { UsualCells = areEven ? header.Length : 0 };
    }

    /// <summary>The first records, under the delimiter that makes them most regular.</summary>
    private static Sample BestSample(InputFile file, Encoding encoding, TableFormat format)
    {
        // On a tie the comma loses, because it may be the decimal mark.
        char[] delimiters = format.Delimiter is { } given ? [given] : ['\t', ';', ',', '|'];
        var samples = delimiters.Select(delimiter => Sample.Take(file, encoding, delimiter)).ToList();
        var best = samples.MaxBy(candidate => candidate.Regularity)!;
        if (best.Regularity == 0 && samples.Find(candidate => candidate.Delimiter == ',')?.Failure is { } failure)
            throw failure;
        return best;
    }

    private static bool LooksLikeARow(string[] header, List<string[]> rest, TableFormat format) =>
        HeaderEvidence.IsMostlyNumbers(header) || (!format.AsInVersion1 && HeaderEvidence.IsLikeTheRest(header, rest));

    /// <summary>A name with single spaces, and without a byte order mark.</summary>
    private static string Tidied(string name) =>
        string.Join(' ', name.Trim('\ufeff').Normalize().Split((char[]?)null, StringSplitOptions.RemoveEmptyEntries));

    private static int Filled(string[] cells) => cells.Count(cell => cell.Length > 0);

    // A title fills few cells, even where a spreadsheet has padded it to the table's width.
    private static int FirstOfTable(List<(int Line, string[] Cells)> records)
    {
        int usual = records.CountBy(record => Filled(record.Cells)).MaxBy(count => (count.Value, count.Key)).Key;
        bool IsComment(string[] cells) => cells[0].StartsWith('#') && Filled(cells) < usual;
        int first = records.FindIndex(record => 2 * Filled(record.Cells) > usual && !IsComment(record.Cells));
        bool IsAllWords(int index) => index < records.Count && !records[index].Cells.Any(NumberText.IsNumber);
        bool HasNumbersFrom(int index) => records.Skip(index).Any(record => record.Cells.Any(NumberText.IsNumber));

        // A line that is not full is a heading over the header, if words follow it and then numbers.
        while (Filled(records[first].Cells) < usual && IsAllWords(first + 1) && HasNumbersFrom(first + 2))
            first++;
        return first;
    }

    private sealed record Sample(char Delimiter, List<(int Line, string[] Cells)> Records, InvalidDataException? Failure)
    {
        /// <summary>How many records share the most common width, if that is more than one cell.</summary>
        public int Regularity =>
            Records
                .Where(record => record.Cells.Length > 1)
                .CountBy(record => record.Cells.Length)
                .Select(count => count.Value)
                .DefaultIfEmpty()
                .Max();

        public static Sample Take(InputFile file, Encoding encoding, char delimiter)
        {
            List<(int, string[])> records = [];
            try
            {
                using var reader = new RecordReader(file, encoding, delimiter);
                int cells = 0;
                bool WantsMore() => records.Count < SampleRecords && (cells < SampleCells || records.Count < 10);
                while (WantsMore() && reader.Next())
                {
                    records.Add((reader.Line, [.. Enumerable.Range(0, reader.Count).Select(place => reader[place].ToString())]));
                    cells += reader.Count;
                }

                return new(delimiter, records, null);
            }
            catch (InvalidDataException failure)
            {
                // Under the wrong delimiter a whole line is one overlong cell. Under the right one, reading will meet this again.
                return new(delimiter, records, failure);
            }
        }
    }
}
